// Which host programs use a card through the device nodes of its driver.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import { describeOpener, openersOf } from "../../linux/open-files.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";

/** These survive an unplug at any time, so a program that has one open holds up no driver. `vfio-dev` is the VM's. */
const SKIPPED_FOLDERS = /^(usb\d+|input\d*|vfio-dev)$/;

/** Such as `Xorg (pid 812) has /dev/dri/card0 open`, for each program and node. */
export function usersOf(cards: readonly Pick<PciDevice, "sysPath" | "address">[]): string[] {
  const nodes = cards.flatMap(({ sysPath, address }) => [...nodesBelow(sysPath), ...nvidiaNodes(address)]);
  return [...openersOf(nodes)].flatMap(([node, openers]) =>
    openers.map((opener) => `${describeOpener(opener)} has ${node} open`),
  );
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
