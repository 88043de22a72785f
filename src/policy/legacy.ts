// The Python tool's matching: a selector is several groups of fields, and any one group will do.
import type { FieldName, Fields } from "./selector.ts";

export type LegacyKind = "usb" | "pci" | "evdev";

interface Group {
  needs: FieldName[];
  narrows?: FieldName[];
}

const GROUPS: Record<LegacyKind, Group[]> = {
  usb: [
    { needs: ["vendorId", "productId"] },
    { needs: ["vendorName"] },
    { needs: ["productName"] },
    { needs: ["bus", "port"] },
    { needs: ["deviceClass"], narrows: ["deviceSubclass", "deviceProtocol"] },
    { needs: ["interfaceClass"], narrows: ["interfaceSubclass", "interfaceProtocol"] },
    { needs: ["driverPath"] },
  ],
  pci: [
    { needs: ["address"] },
    { needs: ["vendorId", "deviceId"] },
    { needs: ["deviceClass"], narrows: ["deviceSubclass", "deviceProgIf"] },
  ],
  evdev: [{ needs: ["name"] }, { needs: ["pathTag"] }, { needs: ["property", "value"] }],
};

/** The Python tool did not have these. Like `removable`, they must hold whichever group matches. */
const NEWER_FIELDS: FieldName[] = ["serial", "path", "socket", "onlyInterfaces"];

export function hasNewerFields(fields: Fields): boolean {
  return NEWER_FIELDS.some((name) => name in fields);
}

export function pickFields(fields: Fields, keep: (name: FieldName) => boolean): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([name]) => keep(name as FieldName)));
}

/** The strict selectors that together mean what this one does in legacy matching. */
export function legacyClauses(kind: LegacyKind, fields: Fields): Fields[] {
  const counts = (name: FieldName): boolean => Boolean(fields[name]) && !(kind === "pci" && fields[name] === "0000");
  const isCommon = (name: FieldName): boolean => name === "removable" || NEWER_FIELDS.includes(name);
  if (hasNewerFields(fields) && (Object.keys(fields) as FieldName[]).every(isCommon)) return [fields];
  return GROUPS[kind]
    .filter(({ needs }) => needs.every(counts))
    .map(({ needs, narrows = [] }) =>
      pickFields(fields, (name) => isCommon(name) || needs.includes(name) || (narrows.includes(name) && counts(name))),
    );
}
