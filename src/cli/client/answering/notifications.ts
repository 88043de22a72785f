import type { EventEmitter } from "node:events";
import { Message, type MessageBus, MessageType, sessionBus, Variant } from "@jellybrick/dbus-next";
import { Failure, messageOf } from "../../../common/failure.ts";
import { withTimeout } from "../../../common/wait.ts";

const BUS = { destination: "org.freedesktop.DBus", path: "/org/freedesktop/DBus", interface: "org.freedesktop.DBus" };
const NAME = "org.freedesktop.Notifications";
const SERVICE = { destination: NAME, path: "/org/freedesktop/Notifications", interface: NAME };
const CALL_TIMEOUT_MS = 10_000;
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

export interface NotificationHandlers {
  onButton(shown: Shown, key: string): void;
  /** A notification service has started, and knows nothing of what an earlier one showed. */
  onNewService(service: string): void;
}

function escapeMarkup(text: string): string {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** Desktop notifications, as freedesktop.org specifies them. */
export class Notifications {
  /** Resolves, with the error if there is one, when the connection to the bus ends. */
  readonly lost: Promise<unknown>;

  private constructor(private readonly bus: MessageBus) {
    // The library reports an orderly end only on its connection.
    const connection = (bus as unknown as { _connection: EventEmitter })._connection;
    this.lost = new Promise((resolve) => {
      connection.on("end", resolve);
      (bus as EventEmitter).on("error", resolve);
    });
  }

  static async open(): Promise<Notifications> {
    const notifications = new Notifications(sessionBus());
    const refused = notifications.lost.then((error) => Promise.reject(error ?? "it closed the connection"));
    try {
      await Promise.race([notifications.subscribe(), refused]);
      return notifications;
    } catch (error) {
      throw new Failure(
        "host_error",
        `cannot reach the session bus (${messageOf(error)}); run the agent in a desktop session`,
      );
    }
  }

  listen(handlers: NotificationHandlers): void {
    this.bus.on("message", (message) => dispatch(message, handlers));
  }

  async show({ summary, body, buttons = {}, withoutButtons }: Notice): Promise<Shown> {
    const capabilities = await this.call({ ...SERVICE, member: "GetCapabilities" });
    const can = (capability: string): boolean => (capabilities.body[0] as string[]).includes(capability);
    const text = can("actions") || !withoutButtons ? body : `${body}\n${withoutButtons}`;
    const actions = Object.entries(buttons).flat();
    const stays = actions.length > 0;
    const hints = { urgency: new Variant("y", stays ? CRITICAL : NORMAL), category: new Variant("s", "device") };
    const { sender, body: reply } = await this.call({
      ...SERVICE,
      destination: capabilities.sender,
      member: "Notify",
      signature: "susssasa{sv}i",
      body: [
        "vhotplug",
        0,
        "dialog-warning",
        summary,
        can("body-markup") ? escapeMarkup(text) : text,
        actions,
        hints,
        stays ? 0 : -1,
      ],
    });
    return { service: sender, id: reply[0] as number };
  }

  async close({ service, id }: Shown): Promise<void> {
    // It fails if the user has dismissed it or the service has ended, and either way it is gone.
    await this.call({
      ...SERVICE,
      destination: service,
      member: "CloseNotification",
      signature: "u",
      body: [id],
    }).catch(() => {});
  }

  private async subscribe(): Promise<void> {
    const rules = [
      `type='signal',sender='${NAME}',interface='${NAME}',member='ActionInvoked'`,
      `type='signal',sender='${BUS.destination}',member='NameOwnerChanged',arg0='${NAME}'`,
    ];
    for (const rule of rules) await this.call({ ...BUS, member: "AddMatch", signature: "s", body: [rule] });
  }

  private async call(fields: ConstructorParameters<typeof Message>[0]): Promise<Message> {
    const late = (): Error => new Failure("timeout", `${fields.member} got no reply`);
    return (await withTimeout(this.bus.call(new Message(fields)), CALL_TIMEOUT_MS, late)) as Message;
  }
}

/** Anybody on the bus can send a signal straight to the agent, but cannot forge its sender. */
function dispatch({ type, sender, interface: from, member, body }: Message, handlers: NotificationHandlers): void {
  if (type !== MessageType.SIGNAL) return;
  if (from === NAME && member === "ActionInvoked") {
    handlers.onButton({ service: sender, id: Number(body[0]) }, String(body[1]));
  } else if (sender === BUS.destination && member === "NameOwnerChanged" && body[0] === NAME && body[2] !== "") {
    handlers.onNewService(String(body[2]));
  }
}
