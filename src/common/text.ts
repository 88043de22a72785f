// Control characters, line separators and bidirectional marks: a device could use any of them to forge output.
// biome-ignore lint/suspicious/noControlCharactersInRegex: they are what this is for
const UNPRINTABLE = /[\u0000-\u001f\u007f-\u009f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g;

function escapeCharacter(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/** Makes text from a device or a client safe for one line of a terminal or log. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, escapeCharacter);
}

/** For a message that may list several problems, where only one line can be shown. */
export function oneLine(message: string): string {
  return message.replaceAll("\n", "; ");
}

/** JSON in plain ASCII: safe in a terminal, and for clients that decode each read on its own. */
export function asciiJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(/[\u007f-\uffff]/g, escapeCharacter);
}

/** Undefined for text that is not JSON. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export function hex(value: number, digits: number): string {
  return value.toString(16).padStart(digits, "0");
}

const MAX_NAMES = 20;

export function listNames(names: readonly string[]): string {
  const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
  return names.slice(0, MAX_NAMES).join(", ") + more;
}

/** Without `known`, the caller adds its own advice. */
export function noVmNamed(name: string, known?: readonly string[]): string {
  const others = known?.length ? `the VMs are ${listNames(known)}` : "there are no VMs";
  return `there is no VM named ${name}${known ? `; ${others}` : ""}`;
}
