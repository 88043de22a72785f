// What a permanent answer covers, and what it leaves alone.
import { expect, test } from "vitest";
import { ANSWERS_FORMAT, SavedAnswers } from "../../../src/state/saved-answers.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";

const open = () => new SavedAnswers({ load: () => [], save() {} });
const answer = (fields = {}) => ({ verdict: "allow", scope: "device", permanent: true, vm: null, ...fields });
const device = (facts = {}) => usbDevice({ serial: "A", ...facts });
const withNetwork = { interfaces: interfaces(":030101:020600:") };

test.each([
  ["device", { sysName: "1-5" }, { serial: "B" }],
  ["model", { serial: "B" }, { productId: "9999" }],
  ["vendor", { productId: "9999" }, { vendorId: "9999" }],
])("an answer for a %s covers %j but not %j", (scope, covered, other) => {
  const answers = open();
  answers.remember(device(), answer({ scope }));
  expect(answers.find(device(covered))).toMatchObject({ scope });
  expect(answers.find(device(other))).toBeUndefined();
});

test("an answer for a device with no serial number holds only in its socket", () => {
  const answers = open();
  answers.remember(device({ serial: null }), answer());
  expect(answers.find(device({ serial: null }))).toBeDefined();
  expect(answers.find(device({ serial: null, sysName: "1-5" }))).toBeUndefined();
});

test.each([
  ["allow", undefined],
  ["block", "block"],
])("a keyboard that grows a network interface, after the answer %s, has the answer %s", (verdict, found) => {
  const answers = open();
  answers.remember(device(), answer({ verdict }));
  expect(answers.find(device(withNetwork))?.verdict).toBe(found);
});

test("the narrowest answer wins, whichever came first", () => {
  const answers = open();
  answers.remember(device({ serial: "B" }), answer({ scope: "vendor" }));
  answers.remember(device(), answer({ verdict: "block" }));
  expect([answers.find(device()).verdict, answers.find(device({ serial: "B" })).verdict]).toEqual(["block", "allow"]);
});

test.each(["device", "model"])(
  "a block for the %s replaces an approval of the device, but not of its vendor",
  (scope) => {
    const answers = open();
    answers.remember(device(), answer({ scope: "vendor" }));
    answers.remember(device(), answer());
    answers.remember(device(), answer({ verdict: "block", scope }));
    expect(answers.all().map((one) => `${one.verdict} ${one.scope}`)).toEqual(["allow vendor", `block ${scope}`]);
  },
);

test.each([
  ["the same answer", {}, {}, true],
  ["an answer for another device", { serial: "B" }, {}, false],
  ["an answer of another scope", {}, { scope: "model" }, false],
  ["a block", {}, { verdict: "block" }, false],
  ["an approval for a VM", {}, { vm: "work" }, false],
])("an approval keeps the risks that were accepted in %s: %j %j %s", (_, facts, fields, isKept) => {
  const answers = open();
  answers.remember(device({ ...withNetwork, ...facts }), answer(fields));
  answers.remember(device(), answer());
  expect(answers.all().at(-1).hazards.includes("network")).toBe(isKept);
});

test("deleting or seeing one answer leaves the others as they are", () => {
  const [first, second, third] = ["A", "B", "C"].map((serial) => {
    const answers = open();
    answers.remember(device({ serial }), answer());
    return { ...answers.all()[0], lastSeen: "2020-01-01T00:00:00.000Z" };
  });
  const answers = new SavedAnswers({ load: () => [first, second, third], save() {} });
  answers.forget(first.id);
  answers.markSeen([device({ serial: "B" })]);
  expect(answers.all()).toEqual([{ ...second, lastSeen: expect.not.stringMatching(/^2020/) }, third]);
});

test.each([null, { verdict: "alow" }, { scope: "everything" }, { vendorId: 1 }, { serial: 7 }, { hazards: "all" }])(
  "a file with an answer that is damaged to %j is not used",
  (damage) => {
    const answers = open();
    answers.remember(device(), answer());
    const [good] = answers.all();
    expect(ANSWERS_FORMAT.decode({ answers: [good] })).toEqual([good]);
    expect(() => ANSWERS_FORMAT.decode({ answers: [good, damage && { ...good, ...damage }] })).toThrow(
      "list of answers",
    );
  },
);
