import { clearLine, createInterface, cursorTo, type Interface } from "node:readline";
import type { WirePrompt } from "../../../api/protocol/messages.ts";
import { Failure, messageOf } from "../../../common/failure.ts";
import { noVmNamed } from "../../../common/text.ts";
import { meetsChallenge, newChallenge } from "../../../console/challenge.ts";
import { NO_SERIAL, usbFacts, usbName } from "../../../console/wording.ts";
import type { Answer, AnswerScope } from "../../../policy/answers.ts";
import { print } from "../../output.ts";
import type { Values } from "../../parser/syntax.ts";
import { type Asker, followPrompts, type Outcome, type Question } from "./follow.ts";

const MAX_WRONG_CODES = 3;
const BLOCK_ONCE: Answer = { verdict: "block", permanent: false, scope: "device", vm: null };

const ENDINGS: Record<Outcome, string> = {
  answered: "was answered elsewhere",
  timeout: "got no answer in time and stays blocked; `vhotplugcli usb allow` can still let it in",
  unplugged: "was unplugged",
  withdrawn: "no longer needs an answer",
  disconnected: "cannot be answered until the daemon is back",
};

const FORM =
  /^(a|allow|b|block)(?:\s+(?!always\b|to\b)(\S+))?(?:\s+(always)(?:\s+(device|model|vendor))?)?(?:\s+to\s+(\S.*))?$/i;

/** Reads `allow|block [CODE] [always [SCOPE]] [to VM]`. The code is empty if none was typed. */
export function parseAnswer(line: string, vms: readonly string[]): { answer: Answer; code: string } {
  const [, verb, code = "", always, scope = "device", vm = null] = FORM.exec(line.trim()) ?? [];
  if (verb === undefined) throw new Failure("bad_request", "That is not an answer. Type one of these:");
  const verdict = /^a/i.test(verb) ? "allow" : "block";
  if (vm !== null && verdict === "block")
    throw new Failure("bad_request", "A device that you block cannot go to a VM.");
  if (vm !== null && !vms.includes(vm)) throw new Failure("unknown_vm", noVmNamed(vm, vms));
  return { code, answer: { verdict, permanent: always !== undefined, scope: scope.toLowerCase() as AnswerScope, vm } };
}

interface Terminal {
  say(line: string): void;
  /** Throws away what has been typed so far, and shows the cursor for an answer or hides it. */
  listen(asking: boolean): void;
}

function titleOf(prompt: WirePrompt): string {
  return `${usbName(prompt)} (${usbFacts(prompt.usb_device)})`;
}

function describe({ verdict, permanent, scope, vm }: Answer, { usb_device }: WirePrompt): string {
  const what = verdict === "block" ? "Blocked" : `Allowed for ${vm ?? "the host"}`;
  const covered = scope === "device" && usb_device.serial === null ? "model in this port" : scope;
  return `${what}, ${permanent ? `always for this ${covered}` : "until it is unplugged"}`;
}

/** Shows the pending prompts in a terminal, one at a time and oldest first. */
export class TerminalQuestions implements Asker {
  private waiting: Question[] = [];
  private code = "";
  private wrongCodes = 0;
  private sending: Promise<unknown> = Promise.resolve();

  constructor(private readonly terminal: Terminal) {}

  ask(question: Question): void {
    const position = this.waiting.push(question);
    if (position === 1) this.showFirst();
    else this.terminal.say(`Also waiting: ${titleOf(question.prompt)}`);
  }

  withdraw(nonce: string, outcome: Outcome): void {
    const index = this.waiting.findIndex(({ prompt }) => prompt.nonce === nonce);
    if (index < 0) return;
    for (const { prompt } of this.waiting.splice(index, 1))
      this.terminal.say(`${titleOf(prompt)} ${ENDINGS[outcome]}.`);
    if (index === 0) this.showFirst();
  }

  /** A line that is typed while nothing is asked is ignored. */
  read(line: string): void {
    const [question] = this.waiting;
    if (question === undefined) return;
    try {
      const { answer, code } = parseAnswer(line, question.prompt.vms);
      // Only blocking once needs no code, because that also happens when nobody answers.
      if ((answer.verdict === "block" && !answer.permanent) || meetsChallenge(code, this.code))
        this.send(question, answer);
      else this.refuseCode(question);
    } catch (error) {
      if (line.trim() !== "") this.terminal.say(messageOf(error));
      this.showChoices(question.prompt);
    }
  }

  /** Resolves when the result of every answer so far has been shown. */
  async sent(): Promise<void> {
    await this.sending;
  }

  private refuseCode(question: Question): void {
    if (++this.wrongCodes >= MAX_WRONG_CODES) {
      this.terminal.say("Too many wrong codes: a device may be typing by itself.");
      this.send(question, BLOCK_ONCE);
      return;
    }
    this.terminal.say("That answer needs the code shown here, which a rogue keyboard cannot read.");
    this.showChoices(question.prompt);
  }

  /** Goes on to the next prompt at once, as a VM may take long to accept the device. */
  private send({ prompt, respond }: Question, answer: Answer): void {
    this.waiting.shift();
    const reported = respond(answer).then(
      () => this.terminal.say(`${describe(answer, prompt)}: ${titleOf(prompt)}`),
      (error: unknown) => this.terminal.say(`Problem with ${titleOf(prompt)}: ${messageOf(error)}`),
    );
    this.sending = Promise.all([this.sending, reported]);
    this.showFirst();
  }

  private showFirst(): void {
    this.terminal.listen(false);
    const [question] = this.waiting;
    if (question === undefined) return;
    const { prompt, endsAt } = question;
    this.code = newChallenge();
    this.wrongCodes = 0;
    const lines = [
      "",
      `New USB device: ${titleOf(prompt)}`,
      `  Risk: ${prompt.risk.level.toUpperCase()}`,
      ...prompt.risk.reasons.map((reason) => `  - ${reason}`),
      ...(prompt.usb_device.serial === null ? [`  ${NO_SERIAL}`] : []),
      `  It stays blocked unless you answer within ${Math.max(0, Math.round((endsAt - Date.now()) / 1000))} s.`,
    ];
    for (const line of lines) this.terminal.say(line);
    this.showChoices(prompt);
  }

  private showChoices({ vms }: WirePrompt): void {
    this.terminal.say(
      `    allow ${this.code} [always [device|model|vendor]]${vms.length > 0 ? ` [to ${vms.join("|")}]` : ""}`,
    );
    this.terminal.say(`    block [${this.code} always [device|model|vendor]]`);
    this.terminal.listen(true);
  }
}

/** Keeps the line being typed below whatever is printed meanwhile. */
function terminalOn(lines: Interface): Terminal {
  let asking = false;
  let editing = lines.terminal;
  lines.on("close", () => (editing = false));
  const redraw = (draw: () => void): void => {
    cursorTo(process.stdout, 0);
    clearLine(process.stdout, 0);
    draw();
    if (asking) lines.prompt(true);
  };
  return {
    say: (line) => (editing ? redraw(() => print(line)) : print(line)),
    listen: (wanted) => {
      if (!editing) return;
      asking = wanted;
      lines.setPrompt(asking ? "> " : "");
      redraw(() => {
        for (const name of ["e", "u"]) lines.write(null, { ctrl: true, name });
      });
    },
  };
}

export async function runPrompt(values: Values): Promise<void> {
  // Input is read from the start, so that anything typed ahead is discarded. History is off, or the up key could repeat
  // an earlier answer.
  const lines = createInterface({ input: process.stdin, output: process.stdout, historySize: 0, prompt: "" });
  const questions = new TerminalQuestions(terminalOn(lines));
  const stop = new AbortController();
  lines.on("line", (line) => questions.read(line)).on("close", () => stop.abort());
  try {
    await followPrompts(values, questions, stop.signal);
    await questions.sent();
  } finally {
    lines.close();
  }
}
