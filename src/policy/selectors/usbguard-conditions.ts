// The selector fields that mean what USBGuard's attributes do.

import type { UsbDevice, UsbFingerprint } from "../../model/device.ts";
import type { FieldName, Fields, UsbguardFields } from "../../model/selector-fields.ts";
import { interfaceCode } from "../../model/usb-classes.ts";
import type { Matcher, Matchers } from "./selector.ts";

/** A fact that is not known matches a selector that denies and no other, so hiding it gains a device nothing. */
function fact(key: keyof UsbFingerprint): Matcher<UsbDevice> {
  const actual = (device: UsbDevice): string | undefined => device.fingerprint?.[key];
  return (name, { [name]: wanted }, { denies }) => ({
    names: [name],
    actual,
    holds: (device) => (actual(device) === undefined ? denies : actual(device) === wanted),
  });
}

const lacksStrings: Matcher<UsbDevice> = (name, { lacks = [] }, { denies }) => ({
  names: [name],
  actual: ({ fingerprint }) => lacks.flatMap((key) => fingerprint?.[key] || []),
  holds: ({ fingerprint }) =>
    lacks.length > 0 && lacks.every((key) => (fingerprint?.[key] === undefined ? denies : fingerprint[key] === "")),
});

/** Whether a pattern such as 03:01:* covers a code such as 03:01:02. */
function covers(pattern: string, code: string | undefined): boolean {
  return code?.startsWith(pattern.split("*", 1)[0] ?? "") ?? false;
}

type SetTest = (patterns: readonly string[], codes: readonly string[]) => boolean;

const allOf: SetTest = (patterns, codes) => patterns.every((pattern) => codes.some((code) => covers(pattern, code)));
const oneOf: SetTest = (patterns, codes) => patterns.some((pattern) => codes.some((code) => covers(pattern, code)));

/** Malformed descriptors may hide an interface, so they match only where that refuses the device. */
function interfaceSet(test: SetTest): Matcher<UsbDevice> {
  const codesOf = (device: UsbDevice): string[] => (device.allInterfaces ?? device.interfaces).map(interfaceCode);
  const actual = (device: UsbDevice): string =>
    device.malformed ? "malformed descriptors" : codesOf(device).join(" ");
  return (name, fields, { denies }) => {
    const patterns = fields[name] as string[];
    const holds = (device: UsbDevice): boolean =>
      patterns.length > 0 && (device.malformed ? denies : test(patterns, codesOf(device)));
    return { names: [name], actual, holds };
  };
}

const FINGERPRINT = {
  hash: fact("hash"),
  parentHash: fact("parentHash"),
  connectType: fact("connectType"),
  exactName: fact("name"),
  exactSerial: fact("serial"),
  lacks: lacksStrings,
};

export const USBGUARD: Matchers<UsbguardFields, UsbDevice> = {
  ...FINGERPRINT,
  interfacesAllOf: interfaceSet(allOf),
  interfacesOneOf: interfaceSet(oneOf),
  interfacesNoneOf: interfaceSet((patterns, codes) => !oneOf(patterns, codes)),
  interfacesEquals: interfaceSet((patterns, codes) => patterns.length === codes.length && allOf(patterns, codes)),
  interfacesEqualsOrdered: interfaceSet(
    (patterns, codes) => patterns.length === codes.length && patterns.every((one, index) => covers(one, codes[index])),
  ),
  interfacesMatchAll: interfaceSet((patterns, codes) => codes.every((code) => oneOf(patterns, [code]))),
};

export function needsFingerprint(fields: Fields): boolean {
  return (Object.keys(FINGERPRINT) as FieldName[]).some((name) => name in fields);
}
