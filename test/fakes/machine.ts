// A made-up /sys, /proc and /dev in a temporary folder.
import {
  appendFileSync,
  closeSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join, relative } from "node:path";
import { onTestFinished } from "vitest";
import { kernelRecord } from "../../src/linux/udev.ts";

/** Each configuration is a list of `class:subclass:protocol`. */
export function descriptorBytes({ vendor = 0x046d, product = 0xc31c, configurations = [["03:01:01"]] } = {}) {
  const word = (value) => [value & 0xff, value >> 8];
  const device = [18, 1, 0, 2, 0, 0, 0, 64, ...word(vendor), ...word(product), 0x10, 1, 1, 2, 3, configurations.length];
  const rest = configurations.flatMap((triples, index) => {
    const body = triples.flatMap((triple, number) => [
      ...[9, 4, number, 0, 1, ...Buffer.from(triple.replaceAll(":", ""), "hex"), 0],
      ...[7, 5, 0x81, 3, 8, 0, 10],
    ]);
    return [9, 2, ...word(9 + body.length), triples.length, index + 1, 0, 0x80, 50, ...body];
  });
  return Buffer.from([...device, ...rest]);
}

export function fakeMachine() {
  const root = realpathSync(mkdtempSync(join(tmpdir(), "machine-")));
  const [sys, proc, dev, etc] = ["sys", "proc", "dev", "etc"].map((name) => join(root, name));
  const removed = [];
  onTestFinished(() => {
    for (const fd of removed) closeSync(fd);
    rmSync(root, { recursive: true });
  });
  let count = 0;

  function write(folder, files) {
    mkdirSync(folder, { recursive: true });
    for (const [name, value] of Object.entries(files)) {
      if (value === null) continue;
      mkdirSync(dirname(join(folder, name)), { recursive: true });
      writeFileSync(join(folder, name), Buffer.isBuffer(value) ? value : `${value}\n`);
    }
    return folder;
  }

  function link(path, target) {
    mkdirSync(dirname(path), { recursive: true });
    rmSync(path, { force: true });
    symlinkSync(relative(dirname(path), target), path);
  }

  function addDevice(sysPath, subsystem, index, files) {
    write(sysPath, { uevent: "", ...files });
    link(join(sysPath, "subsystem"), join(sys, "bus", subsystem));
    link(join(sys, index, basename(sysPath)), sysPath);
    return sysPath;
  }

  const portPath = (hub, port) => join(hub, "hub:1.0", `${basename(hub)}-port${port}`);
  const pci = (address) => addDevice(join(sys, "devices/pci0000:00", address), "pci", "bus/pci/devices", {});

  write(proc, { cmdline: "ro quiet", "self/mountinfo": "20 1 0:20 / /proc rw - proc proc rw", swaps: "Filename Type" });

  return {
    roots: { sys, proc, dev, etc },
    write,
    link,
    pci,
    read: (folder, name) => readFileSync(join(folder, name), "utf8").trim(),

    rootHub: (bus, { address = "0000:00:14.0", ...files } = {}) =>
      addDevice(join(pci(address), `usb${bus}`), "usb", "bus/usb/devices", { authorized_default: 1, ...files }),

    peers(hub, port, otherHub, otherPort) {
      link(join(portPath(hub, port), "peer"), portPath(otherHub, otherPort));
      link(join(portPath(otherHub, otherPort), "peer"), portPath(hub, port));
    },

    plug(hub, port, files = {}) {
      const name = basename(hub).startsWith("usb") ? `${basename(hub).slice(3)}-${port}` : `${basename(hub)}.${port}`;
      const devnum = (count++ % 126) + 2;
      const sysPath = addDevice(join(hub, name), "usb", "bus/usb/devices", {
        ...{ uevent: `DEVTYPE=usb_device\nDEVNUM=${String(devnum).padStart(3, "0")}`, devnum, speed: 480 },
        ...{ descriptors: descriptorBytes(), removable: "removable", authorized: 1, ...files },
      });
      link(join(sysPath, "port"), write(portPath(hub, port), {}));
      return sysPath;
    },

    unplug(sysPath) {
      // Held open, so that the next folder gets another inode number, as in sysfs.
      removed.push(openSync(sysPath, "r"));
      rmSync(sysPath, { recursive: true });
      for (const index of ["bus/usb/devices", "class/block"])
        rmSync(join(sys, index, basename(sysPath)), { force: true });
    },

    /** Below `parent`, or a virtual one for null. */
    disk(parent, name, files = {}) {
      const sysPath = join(parent ?? join(sys, "devices/virtual"), "block", name);
      link(join(sys, "block", name), sysPath);
      write(dev, { [name]: "" });
      const usual = { uevent: "DEVTYPE=disk", dev: `8:${count++}`, size: 2048, ro: 0, diskseq: count };
      return addDevice(sysPath, "block", "class/block", { ...usual, ...files });
    },

    partition(disk, partition) {
      const name = `${basename(disk)}${/\d$/.test(disk) ? "p" : ""}${partition}`;
      write(dev, { [name]: "" });
      const files = { uevent: "DEVTYPE=partition", dev: `8:${count++}`, size: 1024, ro: 0, partition };
      return addDevice(join(disk, name), "block", "class/block", files);
    },

    hold: (lower, upper) => link(join(lower, "holders", basename(upper)), upper),

    mount(
      device,
      path,
      { type = "ext4", number = this.read(device, "dev"), source = `/dev/${basename(device)}` } = {},
    ) {
      appendFileSync(join(proc, "self/mountinfo"), `30 1 ${number} / ${path} rw shared:1 - ${type} ${source} rw\n`);
    },

    swap: (node) => appendFileSync(join(proc, "swaps"), `${node}    partition\t1024\t\t0\t\t-2\n`),
  };
}

/** The record that udev would send, with what its rules add. */
export function recordOf(sysPath, properties = {}) {
  const record = kernelRecord(sysPath);
  return { ...record, properties: { ...record.properties, ...properties } };
}

export const noConfig = { config: null, lookUp: kernelRecord };
