import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { deviceId } from "../../src/linux/sysfs.ts";

/** A folder that goes when the test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "vhp-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Gives made-up facts a sysfs folder and a node under `root`, for code that checks that a device is still there. */
export function withFiles(device, root) {
  const home = mkdtempSync(join(root, "device-"));
  const sysPath = join(home, device.sysName);
  mkdirSync(sysPath);
  writeFileSync(join(home, "node"), "");
  // The suffix keeps ids apart where the file system reuses inode numbers.
  const id = `${deviceId(device.kind, sysPath)}-${device.id.split("-").pop()}`;
  return { ...device, id, sysPath, ...("node" in device && { node: join(home, "node") }) };
}

export function removeFiles(device) {
  rmSync(join(device.sysPath, ".."), { recursive: true });
}

/** The source of a regular expression for the link by which a hypervisor is to open the device. */
export function linkPattern(device) {
  return `/[^ ,]+/links/${device.id}\\.\\w+\\.[\\da-f-]{36}`;
}
