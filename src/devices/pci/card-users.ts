// What on the host uses a card: programs, through the nodes of its driver, and devices that the driver has made of it.
import { lstatSync } from "node:fs";
import { basename, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Failure } from "../../common/failure.ts";
import { describeOpener, openersOf } from "../../linux/open-files.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import { groupMembers, isBridge } from "./reader.ts";
import { driverOf, isVfioDriver } from "./rebinder.ts";

/** These survive an unplug at any time, so a program that has one open holds up no driver. `vfio-dev` is the VM's. */
const SKIPPED_FOLDERS = /^(usb\d+|input\d*|vfio-dev)$/;
/** They close a sound card by themselves when its driver is unbound. The unbind waits for ever for one that does not. */
const SOUND_SERVERS = /^(pipewire|wireplumber|pulseaudio|alsactl)/;
/** A desktop's programs end a moment after its display manager has stopped. */
const PAUSES_MS = [250, 750, 2000];

type Card = Pick<PciDevice, "sysPath" | "address">;

export interface CardUser {
  /** Such as `Xorg (pid 812) has /dev/dri/card0 open`. */
  text: string;
  /** The system's service or scope that it runs in. Null in a user's session. */
  unit: string | null;
}

/** The programs that would hold up an unbind, once for each node. */
export function usersOf(cards: readonly Card[]): CardUser[] {
  const nodes = cards.flatMap(({ sysPath, address }) => [...nodesBelow(sysPath), ...nvidiaNodes(address)]);
  return [...openersOf(nodes)].flatMap(([node, openers]) =>
    openers
      .filter(({ program }) => !(node.startsWith("/dev/snd/") && SOUND_SERVERS.test(program)))
      .map((opener) => ({ text: `${describeOpener(opener)} has ${node} open`, unit: systemUnitOf(opener.pid) })),
  );
}

/** What leaves the host along with the card, itself included. */
export function groupOf(card: Card): Card[] {
  return groupMembers(card.sysPath)
    .filter((sysPath) => !isBridge(sysPath))
    .map((sysPath) => ({ sysPath, address: basename(sysPath) }));
}

/** Looks at the whole group, so that no function loses its driver if another cannot follow. */
export async function remainingUsers(card: Card, pausesMs: readonly number[] = PAUSES_MS): Promise<CardUser[]> {
  const users = usersOf(groupOf(card));
  if (users.length === 0 || pausesMs.length === 0) return users;
  await delay(pausesMs[0]);
  return remainingUsers(card, pausesMs.slice(1));
}

export async function requireNoUsers(card: Card, stopsDesktop = false): Promise<void> {
  const users = await remainingUsers(card, stopsDesktop ? [...PAUSES_MS, 3000, 4000] : PAUSES_MS);
  if (users.length > 0) throw inUseBy(users);
}

export function inUseBy(users: readonly CardUser[]): Failure {
  return new Failure("in_use", `${users.map(({ text }) => text).join(", ")}; "vhotplug doctor" says how to free it`);
}

function systemUnitOf(pid: number): string | null {
  const path = /^0::(.*)/m.exec(readAttribute(`/proc/${pid}`, "cgroup") ?? "")?.[1] ?? "";
  return path.startsWith("/user.slice/") ? null : (/[^/]+\.(service|scope)/.exec(path)?.[0] ?? null);
}

function nodesBelow(folder: string): string[] {
  const names = listFolder(folder);
  const node = names.includes("dev") && /^DEVNAME=(.+)$/m.exec(readAttribute(folder, "uevent") ?? "")?.[1];
  const children = names
    .filter((name) => !SKIPPED_FOLDERS.test(name))
    .map((name) => join(folder, name))
    .filter((path) => lstatSync(path, { throwIfNoEntry: false })?.isDirectory());
  return [...(node ? [join("/dev", node)] : []), ...children.flatMap(nodesBelow)];
}

/** NVIDIA's driver does not list its nodes in sysfs. */
function nvidiaNodes(address: string): string[] {
  const information = readAttribute(join("/proc/driver/nvidia/gpus", address), "information");
  const minor = /^Device Minor:\s*(\d+)/m.exec(information ?? "")?.[1];
  return minor === undefined ? [] : [`/dev/nvidia${minor}`];
}

/**
 * Why the card cannot leave its host driver, or null. The driver would take with it the devices that it has made of
 * the card, and those may be in other VMs.
 */
export function dependentsReason(card: PciDevice): string | null {
  const driver = driverOf(card);
  // It has left already, and its functions were made afterwards.
  if (driver !== null && (isVfioDriver(driver) || driver === "pciback")) return null;
  // Reading `sriov_numvfs` instead would wait for the card's lock.
  const functions = listFolder(card.sysPath).filter((name) => name.startsWith("virtfn")).length;
  if (functions > 0) {
    return `its ${counted(functions, "SR-IOV virtual function")} would vanish; set its sriov_numvfs to 0 first`;
  }
  const types = join(card.sysPath, "mdev_supported_types");
  const mediated = listFolder(types).flatMap((type) => listFolder(join(types, type, "devices"))).length;
  return mediated > 0 ? `its ${counted(mediated, "mediated device")} would vanish; see mdevctl list` : null;
}

function counted(count: number, noun: string): string {
  return count === 1 ? noun : `${count} ${noun}s`;
}
