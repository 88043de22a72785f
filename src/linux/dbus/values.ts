// Between JavaScript values and the body of a D-Bus message.
import { sdBus } from "./sd-bus.ts";

/** A value with its D-Bus type. Only the types that vhotplug sends are here. */
export type Argument =
  | [type: "s", value: string]
  | [type: "y" | "i" | "u", value: number]
  | [type: "as", value: readonly string[]]
  | [type: "a{sv}", value: Readonly<Record<string, Argument>>];

const NUMBERS = {
  y: Uint8Array,
  b: Uint32Array,
  n: Int16Array,
  q: Uint16Array,
  i: Int32Array,
  u: Uint32Array,
  h: Int32Array,
  x: BigInt64Array,
  t: BigUint64Array,
  d: Float64Array,
};

/** sd-bus refuses a string with one of these, and a device must not be able to suppress a message about itself. */
const FORBIDDEN = /[\0\p{Noncharacter_Code_Point}]/gu;

const codeOf = (type: string): number => type.charCodeAt(0);

export function appendArgument(message: unknown, [type, value]: Argument): void {
  const bus = sdBus();
  const inside = (container: string, contents: string, fill: () => void): void => {
    bus.openContainer(message, codeOf(container), contents);
    fill();
    bus.closeContainer(message);
  };
  switch (type) {
    case "s":
      bus.append(message, codeOf(type), Buffer.from(`${value.replace(FORBIDDEN, "\ufffd")}\0`));
      break;
    case "as":
      inside("a", "s", () => {
        for (const item of value) appendArgument(message, ["s", item]);
      });
      break;
    case "a{sv}":
      inside("a", "{sv}", () => {
        for (const [key, item] of Object.entries(value)) {
          inside("e", "sv", () => {
            appendArgument(message, ["s", key]);
            inside("v", item[0], () => appendArgument(message, item));
          });
        }
      });
      break;
    default:
      bus.append(message, codeOf(type), NUMBERS[type].of(value));
  }
}

/**
 * The rest of a message, or of the container that it is in. Structures become arrays, dictionaries objects, and
 * variants their contents. A file descriptor is valid only for as long as the message.
 */
export function readValues(message: unknown): unknown[] {
  const values: unknown[] = [];
  const type = Buffer.alloc(1);
  const contents: (string | null)[] = [null];
  while (sdBus().peek(message, type, contents)) values.push(readValue(message, type.toString(), contents[0] ?? null));
  return values;
}

function readValue(message: unknown, type: string, contents: string | null): unknown {
  const bus = sdBus();
  if (type in NUMBERS) {
    const cell = new NUMBERS[type as keyof typeof NUMBERS](1);
    bus.readNumber(message, codeOf(type), cell);
    return type === "b" ? Boolean(cell[0]) : Number(cell[0]);
  }
  if (contents === null) {
    const text = [null];
    bus.readText(message, codeOf(type), text);
    return text[0];
  }
  bus.enterContainer(message, codeOf(type), contents);
  const items = readValues(message);
  bus.exitContainer(message);
  if (type === "v") return items[0];
  return type === "a" && contents.startsWith("{") ? Object.fromEntries(items as [string, unknown][]) : items;
}
