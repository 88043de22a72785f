// `vmm hook`. libvirt waits for it, and takes what it prints for the domain's XML.
import { closeSync, constants, existsSync, openSync, readFileSync } from "node:fs";
import type { Payload } from "../../api/protocol/messages.ts";
import { orNull } from "../../common/failure.ts";
import type { Values } from "../parser/syntax.ts";
import { ask } from "./ask.ts";
import { Unreachable } from "./connection.ts";

/** libvirt's own protocol carries a quarter of this. */
const MAX_XML_MIB = 16;
/** Splitting, unlike a search for each end tag, takes linear time whatever the input. */
const BEFORE_DEVICE = /(?=<(?:hostdev|disk|input)\s)/;
const USB_MAJOR = 189;
/** Linux numbers no USB device so. */
const NO_DEVICE = "999";
/** Empty, and unlike /dev/null it refuses writes. Other domains may use it too, and its owner must not change. */
const NO_DISK = "<source dev='/dev/full'><seclabel model='dac' relabel='no'/></source><shareable/>";

type Target = { domain: string; uuid: string | undefined };
type Entry = NonNullable<Payload<"vm_restoring">["entry"]>;

export async function hook(values: Values): Promise<void> {
  const { domain, operand } = values;
  if (!domain) throw new Error("You must specify --domain");
  const xml = await readXml();
  const target = { domain, uuid: /<uuid>([\da-f-]{36})</.exec(xml)?.[1] };
  const pieces = xml.split(BEFORE_DEVICE);
  if (operand === "restore" || operand === "migrate") {
    process.stdout.write((await corrected(values, target, pieces)).join(""), "latin1");
    return;
  }
  if (operand === "prepare") for (const piece of pieces) await requireStillOurs(values, target, elementIn(piece));
  // A domain without a card must start even while the daemon is down.
  const cards = pieces.filter((piece) => /^<hostdev [^<>]*type=['"]pci['"]/.test(piece));
  if (cards.length === 0) return;
  if (operand === "release") await ask(values, "vm_stopped", { domain });
  else await ask(values, "vm_starting", { ...target, cards: cards.map(cardAddress) });
}

async function readXml(): Promise<string> {
  let xml = "";
  for await (const chunk of process.stdin.setEncoding("latin1")) {
    xml += chunk;
    if (xml.length > MAX_XML_MIB * 2 ** 20) throw new Error(`A domain's XML may have ${MAX_XML_MIB} MiB at most`);
  }
  return xml;
}

/** The element that `piece` starts with, if it is an entry of ours. Otherwise empty. */
function elementIn(piece: string): string {
  const element = piece.slice(0, Math.max(0, piece.search(/<\/(hostdev|disk|input)>/)));
  return attribute(element, "alias", "name").startsWith("ua-vhp-") ? element : "";
}

/** Of the first such tag. In a `hostdev`, the host's address comes before the guest's. */
function attribute(xml: string, tag: string, name: string): string {
  return pattern(tag, name).exec(xml)?.[2] ?? "";
}

function withAttribute(xml: string, tag: string, name: string, value: string): string {
  return xml.replace(pattern(tag, name), (_, start) => start + value);
}

function pattern(tag: string, name: string): RegExp {
  return new RegExp(`(<${tag}\\b[^<>]*?\\s${name}=['"])([^'"<>]*)`);
}

function cardAddress(hostdev: string): string {
  const part = (name: string): string => attribute(hostdev, "address", name).replace("0x", "");
  return `${part("domain")}:${part("bus")}:${part("slot")}.${part("function")}`;
}

/** It has a placeholder from an earlier restore. */
function isDead(element: string): boolean {
  return attribute(element, "alias", "name").endsWith("-gone");
}

function isUsb(element: string): boolean {
  return attribute(element, "hostdev", "type") === "usb";
}

/** What the entry may open now, or null. Without the daemon, a link that still works stays, unless the host uses its disk. */
async function renewed(values: Values, target: Target, element: string, source: string): Promise<Entry | null> {
  const entry = { alias: attribute(element, "alias", "name"), source };
  try {
    const writable = !element.includes("<readonly");
    return (await ask(values, "vm_restoring", { ...target, ...entry, writable })).entry;
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    const fd = isUsb(element) ? null : orNull(() => openSync(source, constants.O_EXCL | constants.O_NONBLOCK));
    if (fd !== null) closeSync(fd);
    return fd === null ? null : entry;
  }
}

/** libvirt lets no entry go, so one that may not have its device gets a dead one, which the daemon then removes. */
async function corrected(values: Values, target: Target, pieces: string[]): Promise<string[]> {
  const result: string[] = [];
  const aliases = new Set<string>();
  // Of two entries for one disk, the later is the one that the guest uses.
  for (const piece of pieces.toReversed()) {
    const element = elementIn(piece);
    const alias = attribute(element, "alias", "name");
    const source = attribute(element, "source", "dev");
    const entry = source ? await renewed(values, target, element, source) : null;
    let edited = element;
    if (isUsb(element)) edited = withAttribute(element, "address", "device", NO_DEVICE);
    else if (entry && !aliases.has(entry.alias)) {
      aliases.add(entry.alias);
      edited = withAttribute(withAttribute(element, "source", "dev", entry.source), "alias", "name", entry.alias);
    } else if (source && element.startsWith("<input")) {
      throw new Error(`${target.domain} was saved with an input device that is gone; start vhotplug, and try again`);
    } else if (source && !isDead(element)) {
      edited = withAttribute(element, "alias", "name", `${alias.replace(/--\w+$/, "")}-gone`)
        .replace(/<source\s[^<>]*?(\/>|>.*?<\/source>)/s, NO_DISK)
        .replace(/ cache=['"]none['"]/, " cache='writeback'");
    }
    result.push(edited + piece.slice(element.length));
  }
  return result.reverse();
}

/** libvirt lets no hook correct a snapshot, so a revert can only be refused. */
async function requireStillOurs(values: Values, target: Target, element: string): Promise<void> {
  const [bus, device] = ["bus", "device"].map((name) => Number(attribute(element, "address", name))) as [
    number,
    number,
  ];
  const sysPath = `/sys/dev/char/${USB_MAJOR}:${(bus - 1) * 128 + device - 1}`;
  // libvirt itself leaves out a device of another model.
  const isModel = (tag: string, file: string): boolean =>
    orNull(() => readFileSync(`${sysPath}/${file}`, "utf8").startsWith(attribute(element, tag, "id").slice(2))) ??
    false;
  const link = attribute(element, "source", "dev");
  const opens = isUsb(element)
    ? device < 128 && isModel("vendor", "idVendor") && isModel("product", "idProduct")
    : !isDead(element) && existsSync(link);
  const source = link || `${bus}:${device}`;
  if (!opens || (await renewed(values, target, element, source))?.source === source) return;
  const what = link || `USB device ${device} on bus ${bus}`;
  const fix = link ? "attach it to that domain first" : "replug that device, and try again";
  throw new Error(`${target.domain} would open ${what}, which it once had but is not meant to have now; ${fix}`);
}
