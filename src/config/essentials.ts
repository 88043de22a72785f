// What a start must know even of a config that does not load, so that it can still block USB devices.
import { readTextFile } from "../common/text-file.ts";
import { DEFAULT_RUNTIME_DIR } from "../model/defaults.ts";
import { parseDocument } from "./document.ts";
import { readFlag } from "./spelling.ts";
import { closest } from "./suggest.ts";
import type { Tree } from "./tree.ts";

export interface Essentials {
  /** The file asks for USB authorization, or is too broken to tell that it does not. */
  authorization: boolean;
  runtimeDir: string;
}

/** Never rejects. Null means that the file cannot be read at all. */
export async function readEssentials(path: string): Promise<Essentials | null> {
  let text: string;
  try {
    text = readTextFile(path);
  } catch {
    return null;
  }
  const document = await parseDocument(text, path).catch(() => null);
  return document ? fromTree(document.root) : fromText(text);
}

/** The value of a key, however it is spelt. */
function child(tree: Tree | undefined, key: string): Tree | undefined {
  if (tree?.kind === "list") return child(tree.items[0], key);
  const entries = tree?.kind === "map" ? tree.entries : [];
  const exact = entries.findLast((entry) => entry.key === key);
  const isClose = (typed: string): boolean =>
    /^[a-z]/i.test(typed) && typed.length <= key.length + 2 && closest(typed, [key]) !== undefined;
  return (exact ?? entries.find((entry) => isClose(entry.key)))?.value;
}

/** Undefined if the switch is absent. A value that is neither true nor false counts as `otherwise`. */
function flagOf(tree: Tree | undefined, otherwise: boolean): boolean | undefined {
  if (!tree || (tree.kind === "leaf" && !tree.text && !tree.blank)) return undefined;
  const flag = tree.kind === "leaf" ? readFlag(tree.text?.trim() ?? "") : undefined;
  return typeof flag === "boolean" ? flag : otherwise;
}

function fromTree(root: Tree): Essentials {
  const general = child(root, "general");
  const section = child(root, "usbAuthorization") ?? child(general, "usbAuthorization");
  const runtimeDir = child(general, "runtimeDir");
  return {
    authorization:
      flagOf(section?.kind === "leaf" && section.text ? section : child(section, "enable"), true) ??
      flagOf(child(section, "disable"), false) === false,
    runtimeDir: (runtimeDir?.kind === "leaf" && runtimeDir.text) || DEFAULT_RUNTIME_DIR,
  };
}

const SECTION = /(?<![\w#-])usb[-_]?authori[sz]ation["']?\s*:/i;
const STARTS_OFF = /^[\s{"']*(?:enabled?["']?\s*:[\s"']*(?:false|no|off)|disabled?["']?\s*:[\s"']*true|null|\})/i;

/** With a syntax error there is no structure to go by. The section counts unless it starts by switching itself off. */
function fromText(raw: string): Essentials {
  const text = raw.replace(/(?:^|[ \t])(?:#|\/\/).*/gm, "");
  const section = SECTION.exec(text);
  const runtimeDir = /\bruntime[-_]?dir["']?\s*:\s*(?:"([^"\n]+)"|'([^'\n]+)'|(\/[^\s,}]*))/i.exec(text);
  return {
    authorization: section !== null && !STARTS_OFF.test(text.slice(section.index + section[0].length)),
    runtimeDir: runtimeDir?.slice(1).find(Boolean) ?? DEFAULT_RUNTIME_DIR,
  };
}
