import { describe, expect, test } from "vitest";
import { wirePrompt } from "../../../src/api/protocol/wire.ts";
import { parseAnswer, TerminalQuestions } from "../../../src/cli/client/answering/terminal.ts";
import { assessRisk } from "../../../src/policy/risk.ts";
import { usbDevice } from "../../fakes/devices.ts";

const BLOCK_ONCE = { verdict: "block", permanent: false, scope: "device", vm: null };

function terminal() {
  const screen = [];
  const answers = [];
  const questions = new TerminalQuestions({ say: (line) => screen.push(line), listen: () => {} });
  const ask = (nonce, facts = {}, respond = async (answer) => void answers.push([nonce, answer])) => {
    const device = usbDevice(facts);
    const open = { nonce, device, risk: assessRisk(device), expiresAt: Date.now() + 30_000 };
    const prompt = wirePrompt(open, { vms: () => [{ name: "work" }] });
    questions.ask({ prompt, endsAt: open.expiresAt, respond });
  };
  const code = () => screen.findLast((line) => line.startsWith("    allow ")).split(/ +/)[2];
  return { screen, answers, questions, ask, code };
}

describe("a typed answer", () => {
  test.each([
    ["b", "", {}],
    ["  BLOCK\r", "", {}],
    ["block always", "", { permanent: true }],
    ["block 7kq4m always Vendor", "7kq4m", { permanent: true, scope: "vendor" }],
    ["a 7kq4m", "7kq4m", { verdict: "allow" }],
    ["allow to work", "", { verdict: "allow", vm: "work" }],
    ["allow 7kq4m always model to My VM", "7kq4m", { verdict: "allow", permanent: true, scope: "model", vm: "My VM" }],
  ])("%j is understood", (line, code, answer) => {
    expect(parseAnswer(line, ["work", "My VM"])).toEqual({ code, answer: { ...BLOCK_ONCE, ...answer } });
  });

  test.each(["", "y", "allow 7kq4m vendor", "allow 7kq4m to nowhere", "block to work", "allow 7kq4m to"])(
    "%j is refused",
    (line) => expect(() => parseAnswer(line, ["work"])).toThrow(),
  );
});

describe("the terminal", () => {
  test("shows the risk, and allows with the code", async () => {
    const { ask, questions, answers, screen, code } = terminal();
    ask("one");
    expect(screen).toEqual(expect.arrayContaining(["  Risk: HIGH", "  - It is a keyboard, and can type commands."]));
    questions.read(`allow ${code().toUpperCase()} always to work`);
    expect(answers).toEqual([["one", { verdict: "allow", permanent: true, scope: "device", vm: "work" }]]);
    await expect.poll(() => screen.at(-1)).toMatch(/^Allowed for work, always for this model in this port: Logitech/);
    expect(screen.join()).toContain(
      "no serial number, so it is remembered only in this port, unless you choose its model",
    );
  });

  test("takes nothing from Enter or a guess at yes", () => {
    const { ask, questions, answers } = terminal();
    questions.read("block");
    ask("one");
    for (const line of ["", "", "", "", "y", "yes", "1"]) questions.read(line);
    expect(answers).toEqual([]);
  });

  test("blocks once after three answers without the code", () => {
    const { ask, questions, answers } = terminal();
    ask("one");
    for (const line of ["allow", "block always vendor", "allow aaaaa"]) questions.read(line);
    expect(answers).toEqual([["one", BLOCK_ONCE]]);
  });

  test("asks about several devices in turn", () => {
    const { ask, questions, answers, code } = terminal();
    for (const nonce of ["one", "two", "three"]) ask(nonce);
    questions.withdraw("two", "unplugged");
    questions.read("b");
    questions.read(`a ${code()}`);
    expect(answers.map(([nonce, { verdict }]) => `${verdict} ${nonce}`)).toEqual(["block one", "allow three"]);
  });

  test("does not apply the code of a withdrawn prompt to the next", () => {
    const { ask, questions, answers, screen, code } = terminal();
    ask("one");
    ask("two");
    const stale = code();
    questions.withdraw("one", "timeout");
    questions.read(`allow ${stale}`);
    expect(answers).toEqual([]);
    expect(screen.join("\n")).toContain("got no answer in time");
  });

  test("says when an answer fails", async () => {
    const { ask, questions, screen } = terminal();
    ask("one", {}, () => Promise.reject(new Error("work is down")));
    questions.read("b");
    await expect.poll(() => screen.at(-1)).toMatch(/^Problem with .*: work is down$/);
  });

  test("keeps a device's text on one short line", () => {
    const { ask, screen } = terminal();
    ask("one", { productName: `\x1b[2J\n  Risk: LOW\u202e${"x".repeat(500)}`, serial: "\r".repeat(200) });
    expect(screen[1]).toMatch(/^New USB device: [ -~…]{1,80} \(046d:c31c at 1-1, serial [ -~…]{1,32}\)$/);
  });
});
