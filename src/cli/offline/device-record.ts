import { type Problems, quote } from "../../config/problems.ts";
import { readCode, readFlag, readId, readNumber } from "../../config/schema/spelling.ts";
import { simplified } from "../../config/suggest.ts";
import type { Mapping, Tree } from "../../config/tree.ts";

/** One item of a device list. Keys may be in any case, values are read as in a config, and others are ignored. */
export class DeviceRecord {
  private readonly values = new Map<string, Tree>();

  constructor(
    private readonly tree: Mapping,
    private readonly problems: Problems,
  ) {
    for (const { key, offset, value } of tree.entries) {
      if (this.values.has(simplified(key))) problems.error(offset, `${quote(key)} appears twice in this device`);
      this.values.set(simplified(key), value);
    }
  }

  has(key: string): boolean {
    return this.values.has(simplified(key));
  }

  /** Returns a stand-in, so that reading can go on. */
  missing(key: string): string {
    this.problems.error(this.tree.offset, `this device needs "${key}"`);
    return "";
  }

  text(key: string): string | null {
    const value = this.values.get(simplified(key));
    if (value && value.kind !== "leaf") this.refuse(key, "a single value");
    return (value?.kind === "leaf" && value.text?.trim()) || null;
  }

  /** `read` returns undefined for text that is not what is `expected`. */
  parsed<T>(key: string, expected: string, read: (text: string) => T | undefined): T | null {
    const text = this.text(key);
    const value = text === null ? null : read(text);
    if (value === undefined) this.refuse(key, `${expected}, not ${quote(text)}`);
    return value ?? null;
  }

  shaped(key: string, expected: string, shape: RegExp, read: (text: string) => string = (text) => text): string | null {
    return this.parsed(key, expected, (text) => shape.exec(read(text))?.[0]);
  }

  id(key: string): string {
    if (this.text(key) === null) return this.missing(key);
    return this.shaped(key, "up to four hex digits", /^[\da-f]{4}$/, readId) ?? "";
  }

  count(key: string): number | null {
    return this.parsed(key, "a whole number", (text) => wholeNumber(readNumber(text), Number.MAX_SAFE_INTEGER));
  }

  code(key: string): number {
    return this.parsed(key, "a number from 0 to 255", (text) => wholeNumber(readCode(text), 255)) ?? 0;
  }

  flag(key: string): boolean | null {
    return this.parsed(key, "true or false", (text) => [true, false].find((flag) => flag === readFlag(text)));
  }

  texts(key: string): string[] {
    const value = this.values.get(simplified(key));
    const items = value?.kind === "list" ? value.items : [value];
    return items.flatMap((item) => (item?.kind === "leaf" && item.text ? [item.text] : []));
  }

  record(key: string): DeviceRecord | null {
    const value = this.values.get(simplified(key));
    if (value?.kind === "map") return new DeviceRecord(value, this.problems);
    if (value && (value.kind === "list" || value.text)) this.refuse(key, "a mapping");
    return null;
  }

  /** All of its plain values, by their keys as typed. */
  asTyped(): Record<string, string> {
    return Object.fromEntries(this.tree.entries.map(({ key }) => [key, this.text(key) ?? ""]));
  }

  private refuse(key: string, expected: string): void {
    this.problems.error((this.values.get(simplified(key)) ?? this.tree).offset, `${key} must be ${expected}`);
  }
}

function wholeNumber(value: number | string, maximum: number): number | undefined {
  return typeof value === "number" && Number.isInteger(value) && value >= 0 && value <= maximum ? value : undefined;
}
