// The parts that the printed configs are made of. They are written as lines, to put comments where people expect them.
import { printable } from "../../common/text.ts";

export const HOLD_WHILE_LOCKED: readonly string[] = [
  "# To hold back new devices while the screen is locked, except for a spare keyboard:",
  "# holdWhileLocked: true",
  '# exemptWhileLocked: [{ vendorId: "046d", productId: "c31c" }]',
];

/** JSON is YAML too, and cannot break out of its line. */
export function scalar(value: unknown): string {
  return Array.isArray(value) ? `[${value.map(scalar).join(", ")}]` : printable(JSON.stringify(value));
}

export function indented(lines: readonly string[]): string[] {
  return lines.map((line) => line && `  ${line}`);
}

export function listLines(key: string, lines: readonly string[]): string[] {
  return lines.length > 0 ? [`${key}:`, ...indented(lines)] : [`${key}: []`];
}

/** One item of a list of selectors. */
export function selectorLines(fields: object): string[] {
  return Object.entries(fields).map(([key, value], index) => `${index === 0 ? "-" : " "} ${key}: ${scalar(value)}`);
}
