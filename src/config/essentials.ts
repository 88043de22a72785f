// What a start must know even of a config that does not load, so that it can still block USB devices.
import { readTextFile } from "../common/text-file.ts";
import { DEFAULT_RUNTIME_DIR } from "../model/defaults.ts";
import { parseDocument } from "./document.ts";
import { CONFIG_SHAPE, SWITCHES, shapeOfKey } from "./shape.ts";
import { readSlips } from "./slips/reader.ts";
import { flagOf, isEnabled } from "./switches.ts";
import { itemsOf, type Mapping, type Tree, textOf, valueOfKey } from "./tree.ts";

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
  if (document?.root.kind !== "map") return fromText(text);
  return fromTree(readSlips(document.root, document.problems, { isJson: document.json, trustsGuesses: true }));
}

function fromTree(root: Mapping): Essentials {
  const general = valueOfKey(root, "general");
  const runtimeDir = general?.kind === "map" ? textOf(valueOfKey(general, "runtimeDir")) : "";
  const authorization = itemsOf(valueOfKey(root, "usbAuthorization")).some(maySwitchOn);
  return { authorization, runtimeDir: runtimeDir || DEFAULT_RUNTIME_DIR };
}

/** A switch that is neither true nor false counts as on. */
function maySwitchOn(section: Tree): boolean {
  if (section.kind !== "map") return flagOf(section) !== false;
  const enabled = isEnabled(section, shapeOfKey(CONFIG_SHAPE, "usbAuthorization") ?? CONFIG_SHAPE);
  return enabled ?? SWITCHES.some((key) => itemsOf(valueOfKey(section, key)).length > 0);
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
