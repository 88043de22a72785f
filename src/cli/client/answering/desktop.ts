import type { WirePrompt } from "../../../api/protocol/messages.ts";
import { messageOf } from "../../../common/failure.ts";
import { NO_SERIAL, shortened, usbFacts, usbName } from "../../../console/wording.ts";
import type { Answer } from "../../../policy/answers.ts";
import { note } from "../../output.ts";
import type { Values } from "../../parser/syntax.ts";
import { type Asker, followPrompts, type Question } from "./follow.ts";
import { type Notice, Notifications, type Shown } from "./notifications.ts";

type Button = { label: string; scope?: "model" } & Pick<Answer, "verdict" | "permanent">;

/**
 * Blocking comes first, where the focus starts; some desktops show only three. None has the key "default",
 * which a click on the notification itself, or Enter, would invoke.
 */
const BUTTONS: ReadonlyMap<string, Button> = new Map([
  ["block", { label: "Block", verdict: "block", permanent: false }],
  ["allow", { label: "Allow once", verdict: "allow", permanent: false }],
  ["allow-model", { label: "Always allow model", verdict: "allow", permanent: true, scope: "model" }],
  ["allow-always", { label: "Always allow", verdict: "allow", permanent: true }],
  ["block-always", { label: "Always block", verdict: "block", permanent: true }],
]);

function noticeFor(prompt: WirePrompt): Notice {
  const { usb_device, risk } = prompt;
  const lacksSerial = usb_device.serial === null;
  const buttons = [...BUTTONS].filter(([, { scope }]) => !scope || lacksSerial);
  return {
    summary: `Allow this USB device? Its risk is ${risk.level}`,
    body: [`${usbName(prompt)} (${usbFacts(usb_device)})`, ...risk.reasons, ...(lacksSerial ? [NO_SERIAL] : [])].join(
      "\n",
    ),
    buttons: Object.fromEntries(buttons.map(([key, { label }]) => [key, label])),
    withoutButtons: "Answer with `vhotplugcli prompt` or in the console.",
  };
}

interface Pending extends Question {
  /** Null while no service shows it. */
  shown: Promise<Shown | null>;
}

/** Keeps one notification on the desktop for each pending prompt. */
class DesktopQuestions implements Asker {
  private readonly pending = new Map<string, Pending>();

  constructor(private readonly notifications: Notifications) {
    notifications.onButton = (shown, key) => this.press(shown, key);
    notifications.onNewService = (service) => this.showOn(service);
  }

  ask(question: Question): void {
    this.pending.set(question.prompt.nonce, { ...question, shown: this.show(noticeFor(question.prompt)) });
  }

  async withdraw(nonce: string): Promise<void> {
    const entry = this.pending.get(nonce);
    this.pending.delete(nonce);
    const shown = await entry?.shown;
    if (shown) await this.notifications.close(shown);
  }

  async withdrawAll(): Promise<void> {
    await Promise.all([...this.pending.keys()].map((nonce) => this.withdraw(nonce)));
  }

  private press({ service, id }: Shown, key: string): void {
    const button = BUTTONS.get(key);
    if (button === undefined) return;
    for (const entry of this.pending.values()) {
      void entry.shown.then(async (shown) => {
        if (shown?.service === service && shown.id === id) await this.answer(entry, button);
      });
    }
  }

  /** The service may have been started by the very call that shows a notice, which must not be shown twice. */
  private showOn(service: string): void {
    for (const entry of this.pending.values()) {
      entry.shown = entry.shown.then((shown) =>
        shown?.service === service ? shown : this.show(noticeFor(entry.prompt)),
      );
    }
  }

  private async answer({ prompt, respond }: Question, { verdict, permanent, scope }: Button): Promise<void> {
    if (!this.pending.has(prompt.nonce)) return;
    void this.withdraw(prompt.nonce);
    try {
      await respond({ verdict, permanent, scope: scope ?? "device", vm: null });
    } catch (error) {
      const body = shortened(`${usbName(prompt)}: ${messageOf(error)}`, 400);
      note("ERROR", body);
      await this.show({ summary: "Your answer did not take effect", body });
    }
  }

  private show(notice: Notice): Promise<Shown | null> {
    return this.notifications.show(notice).catch((error: unknown) => {
      note("WARNING", `Cannot show a notification: ${messageOf(error)}`);
      return null;
    });
  }
}

export async function runAgent(values: Values): Promise<void> {
  const notifications = await Notifications.open();
  const questions = new DesktopQuestions(notifications);
  const stop = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => stop.abort());
  await Promise.race([
    // Left on the desktop, a notification would have buttons that do nothing.
    followPrompts(values, questions, stop.signal).finally(() => questions.withdrawAll()),
    notifications.bus.lost.then(() => note("INFO", "The desktop session has ended")),
  ]);
}
