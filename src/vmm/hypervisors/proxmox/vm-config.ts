// A VM's file in /etc/pve/qemu-server.
import { createHash } from "node:crypto";

type Section = Record<string, string>;

export interface PveConfig {
  vmid: number;
  /** What a running VM has, and what Proxmox saves with its state. */
  current: Section;
  /** What it has after its next start. */
  next: Section;
  /** With this, `qm set` refuses a file that has changed since. */
  digest: string;
}

export function parseVmConfig(vmid: number, bytes: Buffer): PveConfig {
  const [main = "", ...others] = `\n${bytes}`.split(/^(?=\[.*\][ \t]*$)/m);
  const current = parseSection(main);
  // The other sections are snapshots and Proxmox's own notes.
  const { delete: deleted = "", ...pending } = parseSection(others.find((text) => /^\[pending\]/i.test(text)) ?? "");
  const next = { ...current, ...pending };
  for (const key of deleted.split(/[\s,;!]+/)) delete next[key];
  return { vmid, current, next, digest: createHash("sha1").update(bytes).digest("hex") };
}

function parseSection(text: string): Section {
  const lines = [...text.matchAll(/^\ufeff?([a-z][a-z_-]*\d*):(.*)/gm)];
  return Object.fromEntries(lines.map(([, key, value = ""]) => [key, value.trim()]));
}

/** Reads a value such as `046d:c52b,usb3=1`, where one part may lack its key. */
export function parseProperties(value: string, defaultKey = "host"): Section {
  const parts = value.split(",").map((part) => (part.includes("=") ? part.split("=") : [defaultKey, part]));
  return Object.fromEntries(parts);
}

/** What to change so that Proxmox gives each `usbN` a port of its own on an xHCI controller. Null if it does. */
export function whyNoSlots({ vmid, next }: PveConfig): string | null {
  const { ostype = "other", machine = "", meta = "" } = next;
  if (!/^(l26|win[89]|win\d\d)$/.test(ostype)) {
    return `its OS type is ${ostype}; it needs Linux (qm set ${vmid} --ostype l26), or Windows 8 or later`;
  }
  // Proxmox pins Windows to machine 5.1, unless the VM was created on QEMU 9.1 or later.
  const isPinned = ostype !== "l26" && !(Number(/creation-qemu=(\d+\.\d)/.exec(meta)?.[1]) >= 9.1);
  const version = /-(\d+\.\d+)/.exec(machine)?.[1] ?? (isPinned ? "5.1" : null);
  return version && Number(version) < 7.1
    ? `its machine version is ${version}; choose 7.1 or later under Hardware`
    : null;
}
