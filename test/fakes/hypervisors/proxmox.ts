// A Proxmox VE node in a folder: /etc/pve, the locks, `qm set`, and a scripted QEMU for each VM that runs.
import { createHash } from "node:crypto";
import { closeSync, mkdirSync, openSync, readFileSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { libcFunction } from "../../../src/linux/libc.ts";
import { openBackend } from "../../../src/vmm/hypervisors/proxmox/backend.ts";
import { ProxmoxNode } from "../../../src/vmm/hypervisors/proxmox/node.ts";
import { scratchFolder } from "../device-files.ts";
import { ScriptedQemu } from "./qemu.ts";
import { refuse } from "./qemu-machine.ts";

const flock = libcFunction("int flock(int, int)");
const XHCI = { driver: "qemu-xhci", id: "xhci" };

export const SLOT = "host=ffff:ffff";

export class FakeProxmox {
  root = scratchFolder();
  node = new ProxmoxNode(this.root, async (_program, args) => this.#qm(args));
  /** The arguments of each call of `qm`, without the digest. */
  calls = [];
  /** If set, `qm` fails with this. */
  refusal = "";
  #qemus = new Map();

  constructor() {
    for (const folder of ["etc/pve/nodes/pve1/qemu-server", "etc/pve/mapping", "run/lock/qemu-server"]) {
      mkdirSync(join(this.root, folder), { recursive: true });
    }
    symlinkSync("nodes/pve1", join(this.root, "etc/pve/local"));
    symlinkSync("nodes/pve1/qemu-server", join(this.root, "etc/pve/qemu-server"));
    onTestFinished(() => this.#qemus.forEach((qemu) => void qemu.stop()));
  }

  openBackend = async (context) => openBackend(context, this.node, { greetingMs: 500, recheckMs: 20 });

  write(path, text) {
    writeFileSync(join(this.root, "etc/pve", path), text);
  }

  text(vmid) {
    return readFileSync(join(this.root, `etc/pve/qemu-server/${vmid}.conf`), "utf8");
  }

  /** Changes a config under its lock, as all of Proxmox's commands do. Undefined removes a key. */
  set(vmid, keys) {
    const { main, rest } = this.#read(vmid);
    const lines = Object.entries({ ...main, ...keys }).flatMap(([key, value]) => (value ? `${key}: ${value}\n` : []));
    this.write(`qemu-server/${vmid}.conf`, lines.join("") + rest);
    closeSync(this.#openLock(vmid));
  }

  /** Returns the function that gives the lock back. */
  holdLock(vmid) {
    const fd = this.#openLock(vmid);
    flock(fd, 2 | 4);
    return () => closeSync(fd);
  }

  /** Returns the function that mounts it again. */
  unmount() {
    const [folder, aside] = [join(this.root, "etc/pve"), join(this.root, "aside")];
    renameSync(folder, aside);
    return () => renameSync(aside, folder);
  }

  /** With the devices that its config alone gives it. */
  async start(vmid, { status = "running" } = {}) {
    const qemu = new ScriptedQemu(this.node.socketOf(vmid), { controllers: [], rootPorts: 0 });
    this.#qemus.set(vmid, qemu);
    const started = qemu.start();
    const { machine } = qemu;
    machine.status = status;
    for (const [key, value] of Object.entries(this.#read(vmid).main)) this.#hotplug(machine, key, value);
    qemu.overrides = {
      device_add(args, usual) {
        if (args.driver === "usb-host") usual();
        if (!args.hostdevice) machine.devices.set(args.id, { ...args, attached: false });
      },
      device_del: ({ id }) => (machine.devices.has(id) ? machine.remove(id) : refuse("not found", "DeviceNotFound")),
    };
    return started;
  }

  /** For each `usbN` of a running VM: the host's node, the ids that it waits for, or what else is there. */
  slots(vmid) {
    const describe = ({ source, driver, vendorid }) => source ?? vendorid?.toString(16) ?? driver;
    const { devices } = this.#qemus.get(vmid).machine;
    return Object.fromEntries([...devices].map(([id, device]) => [id, describe(device)]));
  }

  #openLock(vmid) {
    return openSync(join(this.root, `run/lock/qemu-server/lock-${vmid}.conf`), "a");
  }

  #read(vmid) {
    let text = "";
    try {
      text = this.text(vmid);
    } catch {}
    const [main, ...others] = text.split(/^(?=\[)/m);
    const pairs = [...main.matchAll(/^(\w+): (.*)/gm)].map(([, key, value]) => [key, value]);
    return { main: Object.fromEntries(pairs), rest: others.join("") };
  }

  #hotplug(machine, id, value) {
    const index = /^usb(\d+)$/.exec(id)?.[1];
    if (!machine || !index) return;
    if (!value) return void machine.devices.delete(id);
    const [vendorid, productid] = value
      .replace("host=", "")
      .split(":")
      .map((digits) => Number.parseInt(digits, 16));
    machine.controllers = [XHCI];
    const place = { bus: "xhci.0", port: String(Number(index) + 1) };
    machine.devices.set(id, { id, driver: "usb-host", ...place, vendorid, productid, attached: value !== SLOT });
  }

  #qm([, id, ...words]) {
    const vmid = Number(id);
    const [, digest] = words.splice(-2);
    this.calls.push(words.join(" "));
    const { main } = this.#read(vmid);
    const isChanged = digest !== createHash("sha1").update(this.text(vmid)).digest("hex");
    const stderr = this.refusal || (main.lock && `VM is locked (${main.lock})`) || (isChanged && "checksum mismatch");
    if (stderr) return { exitCode: 255, stderr };
    const pairs =
      words[0] === "--delete"
        ? words[1].split(",").map((key) => [key])
        : words.flatMap((word, at) => (at % 2 ? [] : [[word.slice(2), words[at + 1]]]));
    if (main.hotplug === "0") {
      this.write(`qemu-server/${vmid}.conf`, `${this.text(vmid)}\n[PENDING]\n${pairs[0].join(": ")}\n`);
    } else {
      for (const [key, value] of pairs) this.#hotplug(this.#qemus.get(vmid)?.machine, key, value);
      this.set(vmid, Object.fromEntries(pairs));
    }
    return { exitCode: 0, stderr: "" };
  }
}
