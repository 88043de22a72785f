import fc from "fast-check";
import { expect, test } from "vitest";
import { distinctInterfaces, parseDescriptors } from "../../../src/devices/usb/descriptors.ts";
import { descriptorBytes } from "../../fakes/machine.ts";

const seeded = { seed: 20_260_105, numRuns: 300 };
const spell = (entry) => Buffer.of(entry.class, entry.subclass, entry.protocol).toString("hex");
const triple = fc.uint8Array({ minLength: 3, maxLength: 3 }).map((bytes) => Buffer.from(bytes).toString("hex"));
const configurations = fc.array(fc.array(triple, { maxLength: 6 }), { minLength: 1, maxLength: 4 });

test("finds the interfaces of every configuration", () => {
  const property = fc.property(configurations, (given) => {
    const parsed = parseDescriptors(descriptorBytes({ configurations: given }));
    expect(parsed.interfaces.map(spell)).toEqual(given.flat());
    expect(distinctInterfaces(parsed.interfaces).map(spell)).toEqual([...new Set(given.flat())]);
    expect(parsed).toMatchObject({ malformed: false, configurations: given.map((_, index) => index + 1) });
  });
  fc.assert(property, seeded);
});

test("never takes descriptors that were cut short for whole ones", () => {
  const property = fc.property(configurations, fc.nat(), (given, cut) => {
    const bytes = descriptorBytes({ configurations: given });
    const length = cut % bytes.length;
    expect(parseDescriptors(bytes.subarray(0, length))?.malformed).toBe(length < 18 ? undefined : true);
  });
  fc.assert(property, seeded);
});

test("a false total length hides no interface", () => {
  const property = fc.property(configurations, fc.nat(0xffff), (given, total) => {
    const bytes = descriptorBytes({ configurations: given });
    const truthful = bytes.readUInt16LE(20) === total;
    bytes.writeUInt16LE(total, 20);
    const parsed = parseDescriptors(bytes);
    expect(parsed.interfaces.map(spell)).toEqual(given.flat());
    expect(parsed.malformed).toBe(!truthful);
  });
  fc.assert(property, seeded);
});

test("reads any bytes without failing, and invents nothing", () => {
  const damaged = fc.tuple(configurations, fc.array(fc.tuple(fc.nat(), fc.nat(12)))).map(([given, edits]) => {
    const bytes = descriptorBytes({ configurations: given });
    for (const [offset, value] of edits) bytes[offset % bytes.length] = value;
    return bytes;
  });
  const noise = fc.uint8Array({ minLength: 18, maxLength: 600, size: "max" }).map((bytes) => Buffer.from(bytes));
  const property = fc.property(fc.oneof(damaged, noise), (bytes) => {
    for (const entry of parseDescriptors(bytes).interfaces) expect(bytes.toString("hex")).toContain(spell(entry));
  });
  fc.assert(property, { ...seeded, numRuns: 1000 });
});

test.each([0, 1, 5, 255])("an interface descriptor of length %i makes the device malformed", (length) => {
  const bytes = descriptorBytes({ configurations: [["08:06:50", "03:01:01"]] });
  bytes[18 + 9 + 16] = length;
  expect(parseDescriptors(bytes)).toMatchObject({ malformed: true, interfaces: [{ class: 8 }] });
});
