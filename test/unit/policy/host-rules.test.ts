import { expect, test } from "vitest";
import { decide } from "../../../src/policy/decide.ts";
import { trace } from "../../../src/policy/trace.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { decider, errorsOf, load, rule, warningsOf } from "../config/support.ts";

const HASH = `${"A".repeat(43)}=`;
const guarded = (usbAuthorization, rest = {}) => ({
  usbAuthorization: { enable: true, ...usbAuthorization },
  general: { matching: "strict" },
  ...rest,
});
const serials = (...all) => all.map((serial) => ({ serial }));
const ALLOWED = { userDecision: { verdict: "allow", vm: null, reason: "the user said so" } };

test("the list stands after passthrough rules, hostDeny and hostAllow, and its first match wins", async () => {
  const hostRules = [
    { block: serials("vm", "allowed", "blocked", "excepted"), except: serials("excepted") },
    { description: "Ask me", ask: serials("asked", "blocked") },
    { allow: [{ any: true }] },
  ];
  const usbPassthrough = [rule("a", serials("vm"))];
  const verdictOn = await decider(
    guarded({ hostDeny: serials("denied"), hostAllow: serials("allowed"), hostRules }, { usbPassthrough }),
  );
  const devices = ["vm", "denied", "allowed", "blocked", "excepted", "asked"].map((serial) => usbDevice({ serial }));
  expect(devices.map((one) => verdictOn(one).to)).toEqual(["vm", "blocked", "host", "blocked", "host", "ask"]);
  expect(devices.map((one) => verdictOn(one, ALLOWED).to)).toEqual([
    "vm",
    "blocked",
    "host",
    "blocked",
    "host",
    "host",
  ]);
  expect(verdictOn(devices[5]).reason).toBe('it matches usbAuthorization.hostRules[1] "Ask me"');
});

test.each([
  ["allow", "host", "block", "blocked"],
  ["block", "blocked", "allow", "host"],
])("unmatched: %s decides in place of a prompt, and yields to an answer", async (unmatched, to, verdict, answered) => {
  const verdictOn = await decider(guarded({ unmatched }));
  expect(verdictOn(usbDevice()).to).toBe(to);
  expect(verdictOn(usbDevice(), { userDecision: { ...ALLOWED.userDecision, verdict } }).to).toBe(answered);
});

test("explain lists each host rule, and check finds one that is shadowed", async () => {
  const file = guarded({ hostRules: [{ allow: serials("x") }, { ask: [{ any: true }] }, { block: [{ bus: 1 }] }] });
  const { policy } = (await load(file)).config;
  const { steps } = trace(policy, usbDevice(), decide(policy, usbDevice(), { protection: () => null }));
  expect(steps.map(({ outcome }) => outcome)).toEqual(["missed", "won", "shadowed"]);
  expect(await warningsOf(file)).toMatch(/^[^\n]*hostRules\[2\].block\[0\] is shadowed by \S*hostRules\[1\][^\n]*$/);
});

test("host rules are strict in legacy matching too", async () => {
  const file = guarded({ hostRules: [{ block: [{ vendorId: "046d" }] }] }, { general: { matching: "legacy" } });
  expect((await decider(file))(usbDevice()).to).toBe("blocked");
  expect(await warningsOf(file)).toBe("");
});

test.each([
  [{ allow: serials("a"), block: serials("b") }, "needs exactly one of"],
  [{ description: "Nothing" }, "needs exactly one of"],
  [{ allow: [{ hash: "abc" }] }, "must be a hash of 44 characters"],
  [{ allow: [{ interfacesOneOf: ["03:*:01"] }] }, "must be an interface such as"],
])("%j is refused", async (written, message) => {
  expect(await errorsOf(guarded({ hostRules: [written] }))).toContain(message);
});

test.each([
  ["a hash that is not known", { hash: HASH }, {}],
  ["strings that are not known", { lacks: ["serial"] }, {}],
  ["malformed descriptors", { interfacesNoneOf: ["08:*:*"] }, { malformed: true }],
])("a device with %s is matched only where that refuses it", async (_, selector, facts) => {
  const verdictUnder = async (written, unmatched) =>
    (await decider(guarded({ hostRules: [written], unmatched })))(usbDevice(facts)).to;
  expect(await verdictUnder({ allow: [selector] }, "ask")).toBe("ask");
  expect(await verdictUnder({ block: [selector] }, "allow")).toBe("blocked");
  expect(await verdictUnder({ block: [{ any: true }], except: [selector] }, "allow")).toBe("blocked");
});

test("USBGuard's fields work in passthrough rules, where only some of them ask for more facts", async () => {
  const file = (selector) => ({ usbPassthrough: [rule("a", selector)] });
  const verdictOn = await decider(file({ hash: HASH, exactName: "A.*", interfacesMatchAll: ["0E:*:*", "01:01:*"] }));
  const camera = (name) => usbDevice({ interfaces: interfaces(":0e0100:010100:"), fingerprint: { hash: HASH, name } });
  expect(["A.*", "AB", "a.*"].map((name) => verdictOn(camera(name)).to)).toEqual(["vm", "host", "host"]);
  const uses = async (selector) => (await load(file(selector))).config.policy.usesFingerprint;
  expect([await uses({ connectType: "hotplug" }), await uses({ interfacesOneOf: ["03:*:*"] })]).toEqual([true, false]);
});
