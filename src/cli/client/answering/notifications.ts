import { Failure, messageOf } from "../../../common/failure.ts";
import { BusConnection } from "../../../linux/dbus/connection.ts";

const NAME = "org.freedesktop.Notifications";
const SERVICE = { destination: NAME, path: "/org/freedesktop/Notifications", interface: NAME };
/** Such a notification stays until it is closed, and shows despite "do not disturb". */
const CRITICAL = 2;
const NORMAL = 1;

export interface Notice {
  /** Never text from a device: some services read markup here too. */
  summary: string;
  body: string;
  /** Labels by key. A notice with buttons stays until it is closed. */
  buttons?: Readonly<Record<string, string>>;
  /** Ends the body where the service cannot show buttons. */
  withoutButtons?: string;
}

/** An id means something only to the service that gave it, which is known by its unique name on the bus. */
export interface Shown {
  service: string;
  id: number;
}

function escapeMarkup(text: string): string {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** Desktop notifications, as freedesktop.org specifies them. */
export class Notifications {
  onButton?: (shown: Shown, key: string) => void;
  /** A notification service has started, and knows nothing of what an earlier one showed. */
  onNewService?: (service: string) => void;

  private constructor(readonly bus: BusConnection) {}

  static async open(): Promise<Notifications> {
    try {
      const notifications = new Notifications(new BusConnection("session"));
      await notifications.subscribe();
      return notifications;
    } catch (error) {
      throw new Failure(
        "host_error",
        `cannot reach the session bus (${messageOf(error)}); run the agent in a desktop session`,
      );
    }
  }

  async show({ summary, body, buttons = {}, withoutButtons }: Notice): Promise<Shown> {
    const capabilities = await this.bus.call(SERVICE, "GetCapabilities");
    const can = (capability: string): boolean => (capabilities.body[0] as string[]).includes(capability);
    const text = can("actions") || !withoutButtons ? body : `${body}\n${withoutButtons}`;
    const actions = Object.entries(buttons).flat();
    const stays = actions.length > 0;
    const { sender, body: reply } = await this.bus.call(
      { ...SERVICE, destination: capabilities.sender },
      "Notify",
      ["s", "vhotplug"],
      ["u", 0],
      ["s", "dialog-warning"],
      ["s", summary],
      ["s", can("body-markup") ? escapeMarkup(text) : text],
      ["as", actions],
      ["a{sv}", { urgency: ["y", stays ? CRITICAL : NORMAL], category: ["s", "device"] }],
      ["i", stays ? 0 : -1],
    );
    return { service: sender, id: reply[0] as number };
  }

  async close({ service, id }: Shown): Promise<void> {
    // It fails if the user has dismissed it or the service has ended, and either way it is gone.
    await this.bus.call({ ...SERVICE, destination: service }, "CloseNotification", ["u", id]).catch(() => {});
  }

  private async subscribe(): Promise<void> {
    // Anybody on the bus can send a signal straight to the agent, but cannot forge its sender.
    this.bus.onSignal(({ sender, interface: from, member, body: [id, key] }) => {
      if (from !== NAME || member !== "ActionInvoked") return;
      this.onButton?.({ service: sender, id: Number(id) }, String(key));
    });
    await this.bus.subscribe({ sender: NAME, interface: NAME, member: "ActionInvoked" });
    await this.bus.watchOwner(NAME, (owner) => owner && this.onNewService?.(owner));
  }
}
