// One typing mistake in the text of a config.
import type { Random } from "./configs.ts";

interface Line {
  index: number;
  /** The spaces and the dash before the key or the item. */
  lead: string;
  key: string;
  value: string;
  /** The index after the lines that belong to it. */
  end: number;
}

/** Null where the mistake cannot happen on this line. */
type Mistake = (lines: string[], line: Line, random: Random) => string[] | null;

const NEAR_SYNONYMS = {
  enable: ["enabled", "active"],
  disable: ["disabled", "off", "skip", "ignore"],
  allow: ["include", "whitelist", "devices"],
  deny: ["except", "exclude", "block", "blacklist"],
  hostDeny: ["deny", "hostBlock", "blocklist"],
  hostAllow: ["allow", "trusted"],
  targetVm: ["vm", "target"],
  readOnly: ["ro", "writeProtected", "noWrites"],
  permissions: ["permission", "rights", "access"],
  ownDevicesOnly: ["onlyOwnDevices", "confined"],
  allowedCids: ["cids", "allowCids", "allowedGuests"],
  token: ["secret", "password"],
  usbAuthorization: ["usbAuthorisation", "authorization", "usbAuth", "usbGuard"],
  deauthorizeUnmatched: ["deauthoriseUnmatched", "blockUnmatched"],
  isolatedPciDevices: ["isolatedPci", "isolatedDevices"],
  vendorId: ["vendor", "vid", "idVendor"],
  productId: ["product", "pid"],
  serial: ["serialNumber"],
};

const FALSE_SPACES = [..."\u00a0\u2002\u2003\u202f\u3000"];

function misspelt(key: string, random: Random): string {
  const at = 1 + random.below(key.length - 1);
  return random.pick([
    key.slice(0, at) + key.slice(at + 1),
    key.slice(0, at) + key[at] + key.slice(at),
    key.slice(0, at - 1) + key[at] + key[at - 1] + key.slice(at + 1),
    key.slice(0, at) + random.pick([..."aeist"]) + key.slice(at + 1),
    `${key}s`,
    key.toLowerCase(),
    key.toUpperCase(),
    key.replace(/^./, (letter) => letter.toUpperCase()),
    key.replace(/[A-Z]/g, (letter) => `${random.pick(["_", "-"])}${letter.toLowerCase()}`),
  ]);
}

const renamed = (lines: string[], { index, key }: Line, name: string): string[] =>
  lines.with(index, lines[index]?.replace(key, name) ?? "");

const shifted = (text: string, by: number): string =>
  by >= 0 ? " ".repeat(by) + text : text.replace(new RegExp(`^ {0,${-by}}`), "");

const withValue = (lines: string[], { index, end, lead, key }: Line, value: string): string[] =>
  lines.toSpliced(index, end - index, `${lead}${key && `${key}: `}${value}`);

export const MISTAKES: Record<string, Mistake> = {
  misspell: (lines, line, random) => (line.key ? renamed(lines, line, misspelt(line.key, random)) : null),
  synonym: (lines, line, random) =>
    NEAR_SYNONYMS[line.key] ? renamed(lines, line, random.pick(NEAR_SYNONYMS[line.key])) : null,
  reindent(lines, { index, end }, random) {
    const [by, last] = [random.pick([-6, -4, -4, -2, -2, -1, 2, 4]), random.pick([index + 1, end])];
    return lines.map((text, at) => (at >= index && at < last ? shifted(text, by) : text));
  },
  "paste a false space": (lines, { index, lead }, random) =>
    lead.startsWith(" ")
      ? lines.with(
          index,
          lines[index]?.replace(/^ +/, (spaces) => random.pick(FALSE_SPACES).repeat(spaces.length)) ?? "",
        )
      : null,
  "add a dash": (lines, { index, lead }) =>
    lead.endsWith("  ") ? lines.with(index, `${lead.slice(0, -2)}- ${lines[index]?.slice(lead.length)}`) : null,
  "drop a dash": (lines, { index, lead }) =>
    lead.includes("-") ? lines.with(index, lines[index]?.replace("-", " ") ?? "") : null,
  "empty a value": (lines, line, random) => withValue(lines, line, random.pick(["", '""'])),
  "comment out": (lines, line, random) =>
    line.value && random.below(2)
      ? withValue(lines, line, `#${line.value}`)
      : lines.with(line.index, `#${lines[line.index]}`),
  move(lines, { index, end, lead, key }, random) {
    if (!key || lead.includes("-")) return null;
    const rest = lines.toSpliced(index, end - index);
    const target = parseLine(rest, random.below(rest.length));
    if (!target?.key) return null;
    const block = lines.slice(index, end).map((text) => shifted(text, target.lead.length - lead.length));
    return rest.toSpliced(target.end, 0, ...block);
  },
};

export function parseLine(lines: string[], index: number): Line | null {
  const [, lead = "", key = "", value = ""] = /^( *(?:- )?)(?:([\w$]+):(?: |$))?(.*)$/.exec(lines[index] ?? "") ?? [];
  if (!key && !value) return null;
  const after = lines.findIndex((text, at) => at > index && text.search(/\S/) <= lead.length);
  return { index, lead, key, value, end: after < 0 ? lines.length : after };
}
