// The kinds of value that the config schema is made of.
import { type TProperties, type TSchema, Type } from "@sinclair/typebox";
import { ALL_PERMISSIONS } from "./config.ts";
import { USB_CLASSES } from "./usb-classes.ts";

// `x-form` says how a value may be written (see config/schema/spelling.ts), and `x-expected` words the error.
export const text = (description: string, more = {}) => Type.String({ description, ...more });
export const exactText = (description: string) => text(description, { "x-form": "exact" });
export const flag = (description: string, more = {}) => Type.Boolean({ description, ...more });
export const integer = (description: string, minimum: number, maximum: number, more = {}) =>
  Type.Integer({ description, minimum, maximum, ...more });
export const seconds = (description: string, more = {}) =>
  Type.Number({ description, minimum: 0.001, maximum: 86400, ...more });
export const port = (description: string, fallback: number) => integer(description, 0, 65535, { default: fallback });
export const list = <T extends TSchema>(description: string, items: T, more = {}) =>
  Type.Array(items, { description, ...more });
export const choice = <const T extends string>(values: T[], more = {}) =>
  Type.Unsafe<T>({ type: "string", enum: values, ...more });
export const pattern = (subject: string) =>
  text(`${subject}: a Python regular expression that ignores case and is anchored at the start.`);
export const shaped = (description: string, form: string, shape: string, expected: string) =>
  text(description, { "x-form": form, pattern: shape, "x-expected": expected });
export const id = (description: string) =>
  shaped(description, "id", "^[0-9a-f]{4}$", 'up to four hex digits, such as "046d"');
export const code = (description: string) => integer(description, 0, 255, { "x-form": "code" });
export const usbClass = (description: string) =>
  integer(description, 0, 255, {
    "x-form": "usb-class",
    "x-expected": 'a number from 0 to 255, or a name such as "hid" or "mass-storage"',
    examples: Object.keys(USB_CLASSES),
  });
export const pciAddress = shaped(
  "A PCI address, as lspci -D prints it. 01:00 means every function of that card.",
  "address",
  "^[0-9a-f]{4,8}:[0-9a-f]{2}:[01][0-9a-f]\\.[0-7*]$",
  'a PCI address, such as "0000:00:14.3"',
);
export const vsockCid = (description: string) => integer(description, 1, 2 ** 32 - 2);
export const permissions = (description: string) => list(description, choice([...ALL_PERMISSIONS]));

/** Marks a field that only narrows one of `others`. In YAML, a dash that puts the two in separate selectors is refused. */
export const narrows = <T extends TSchema>(others: string[], schema: T): T => ({ ...schema, "x-narrows": others });

const COMMON = {
  description: text("A note for people. Messages quote a rule's."),
  enable: flag("False switches this off."),
  disable: flag("True switches this off."),
};

/** For a section that keeps its settings when it is switched off. */
export const SWITCHABLE = { "x-form": "switchable" };

export function section<T extends TProperties>(description: string, properties: T, more = {}) {
  return Type.Partial(Type.Object({ ...COMMON, ...properties }), { description, ...more });
}
