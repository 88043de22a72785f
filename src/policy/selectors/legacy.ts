// The Python tool's matching: a selector is several groups of fields, and any one group will do.
import type { FieldName, Fields } from "../../model/selector-fields.ts";

type LegacyKind = "usb" | "pci" | "evdev";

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

const GROUPED_FIELDS: ReadonlySet<string> = new Set(
  Object.values(GROUPS).flatMap((groups) => groups.flatMap(({ needs, narrows = [] }) => [...needs, ...narrows])),
);

/** A field that is in no group must hold whichever group matches. */
const isCommon = (name: string): boolean => !GROUPED_FIELDS.has(name);

/** Whether it has a field that the Python tool did not know. */
export function hasNewerFields(fields: Fields): boolean {
  return Object.keys(fields).some((name) => isCommon(name) && name !== "removable");
}

export function pickFields(fields: Fields, keep: (name: FieldName) => boolean): Fields {
  return Object.fromEntries(Object.entries(fields).filter(([name]) => keep(name as FieldName)));
}

/** The strict selectors that together mean what this one does in legacy matching. */
export function legacyClauses(kind: LegacyKind, fields: Fields): Fields[] {
  const counts = (name: FieldName): boolean => Boolean(fields[name]) && !(kind === "pci" && fields[name] === "0000");
  if (hasNewerFields(fields) && Object.keys(fields).every(isCommon)) return [fields];
  return GROUPS[kind]
    .filter(({ needs }) => needs.every(counts))
    .map(({ needs, narrows = [] }) =>
      pickFields(fields, (name) => isCommon(name) || needs.includes(name) || (narrows.includes(name) && counts(name))),
    );
}
