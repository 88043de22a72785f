// Which key an unknown one was meant to be.

import { readNumber } from "../schema/spelling.ts";
import { COMMON_KEYS, isSelector, keysOf, type Shape, shapeOfKey } from "../shape.ts";
import { closest, distance, simplified } from "../suggest.ts";
import { flagOf } from "../switches.ts";
import type { Entry, Tree } from "../tree.ts";
import { expandShorthand } from "./copied-values.ts";

export interface Guess {
  key: string;
  /** `style`: the same letters. `typo`: one letter is off. `near`: a person would have to say. */
  likeness: "style" | "typo" | "near";
  /** It says the reverse of the key, as `writable` does of `readOnly`. */
  opposite?: boolean;
}

/** Shorter words are one letter away from too many others. */
const MIN_TYPO_LENGTH = 5;
const MAX_KEY_LENGTH = 64;

/** What people and other tools call the same thing, as `simplified` writes it. */
const SYNONYMS: Record<string, string> = {
  vendorId: "vid idvendor",
  productId: "pid idproduct",
  deviceId: "did",
  targetVm: "vm target guest allowedvms",
  description: "comment",
  enable: "active activate on",
  disable: "inactive deactivate deactivated off skip ignore ignored",
  allow: "whitelist allowlist include match",
  deny: "blacklist denylist blocklist block exclude except ignore reject disallow unless",
  hostDeny: "blacklist denylist blocklist block exclude reject hostblock hostblacklist",
  readOnly: "ro writeprotect writeprotected nowrite immutable",
  permissions: "perms rights access privileges capabilities acl",
  ownDevicesOnly: "onlyowndevices owndevices ownonly restricted confined isolated",
  allowedCids: "cid cids allowcids allowedguests allowedvms guests",
  token: "secret password apikey apitoken authtoken",
  tokenFile: "tokenpath secretfile passwordfile",
  unixSocketMode: "mode socketmode unixsocketpermissions",
  usbAuthorization: "usbguard auth authorisation usbauthentication usbprotection",
  deauthorizeUnmatched: "blockunmatched denyunmatched blockexisting",
  isolatedPciDevices: "isolate isolatepci isolateddevices",
};

const ANTONYMS: Record<string, string> = { readOnly: "writable writeable readwrite rw write" };

const lists = (table: Record<string, string>, key: string, word: string): boolean =>
  table[key]?.split(" ").includes(word) ?? false;

export function synonymOf(typed: string, shape: Shape): string | undefined {
  return keysOf(shape).find((key) => lists(SYNONYMS, key, simplified(typed)));
}

/** JSON has no comments, so people switch a key off by writing `_key`, `xkey` or `key2`. */
export function looksCommentedOut(typed: string, key: string): boolean {
  return (
    !/^[a-z]/i.test(typed) ||
    /[\d_~]$/.test(typed) ||
    [`x${key}`, `${key}x`].some((marked) => simplified(marked) === simplified(typed))
  );
}

export function guessKey({ key: typed, value }: Entry, shape: Shape): Guess | undefined {
  if (typed.length > MAX_KEY_LENGTH) return undefined;
  const word = simplified(typed);
  const keys = keysOf(shape).filter((key) => !looksCommentedOut(typed, key) && fits(value, shapeOfKey(shape, key)));
  const within = (edits: number): string[] =>
    keys.filter((key) => Math.abs(key.length - word.length) <= edits && distance(word, simplified(key)) <= edits);
  const [same] = within(0);
  if (same) return { key: same, likeness: "style" };
  const [close, second] = within(1);
  if (close) return { key: close, likeness: !second && close.length >= MIN_TYPO_LENGTH ? "typo" : "near" };
  const near =
    keys.find((key) => lists(SYNONYMS, key, word)) ??
    within(2).find((key) => key.length > MIN_TYPO_LENGTH + 1) ??
    keys.find((key) => word.length > MIN_TYPO_LENGTH && simplified(key).includes(word));
  if (near) return { key: near, likeness: "near" };
  const reversed = keys.find((key) => lists(ANTONYMS, key, word));
  return reversed ? { key: reversed, likeness: "near", opposite: true } : undefined;
}

/** Whether the value is of the kind that a key takes. If it is not, the key is somebody's own. */
export function fits(value: Tree, shape: Shape | undefined): boolean {
  if (!shape) return false;
  if (value.kind === "leaf" && !value.text) return value.blank === true;
  const { items } = shape;
  if (items) return (value.kind === "list" ? value.items : [value]).every((item) => fits(item, items));
  if (isSelector(shape)) return expandShorthand(value, shape).kind === "map";
  if (shape.properties) return value.kind === "map" && value.entries.some(({ key }) => closest(key, keysOf(shape)));
  if (value.kind !== "leaf") return false;
  const text = value.text?.trim() ?? "";
  if (shape.enum) return shape.enum.includes(text.toLowerCase());
  if (shape.type[0] === "boolean") return flagOf(value) !== undefined;
  return shape.type.includes("string") || typeof readNumber(text) === "number";
}

/** Whether an unknown key is in place of a list of selectors, by its name or by its contents. */
export function standsIn({ value }: Entry, nameIsClose: boolean, selector: Shape | undefined): boolean {
  const items = value.kind === "list" ? value.items : [value];
  if (nameIsClose && items.every((item) => item.kind === "map")) return true;
  const isField = ({ key }: Entry): boolean => !COMMON_KEYS.includes(key) && keysOf(selector).includes(key);
  return items.some((item) => item.kind === "map" && item.entries.some(isField));
}
