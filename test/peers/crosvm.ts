import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { pciDevice, usbDevice } from "../support/devices.ts";

export const crosvmProgram = fileURLToPath(new URL("crosvm", import.meta.url));
const vmScript = fileURLToPath(new URL("crosvm-vm.mjs", import.meta.url));

/** The scripted VM reads what a USB device is from its node. */
export function describeInNode(device) {
  writeFileSync(device.node, `${device.vendorId} ${device.productId} ${device.speed >= 5000 ? 3 : 2}`);
}

/** A scripted crosvm VM in a process of its own, and the host devices that it can open. */
export class ScriptedCrosvm {
  folder = mkdtempSync(join(tmpdir(), "crosvm-"));
  socket = join(this.folder, "vm.sock");
  #groups = {};
  #child;

  constructor() {
    execFileSync("mkfifo", [`${this.socket}.requests`, `${this.socket}.replies`]);
  }

  /** `settings` are those that crosvm-vm.mjs reads. One that runs already is emptied, which is much quicker. */
  async start(settings = {}, args = []) {
    if (this.#child) return void (await this.set({ ...settings, anew: true }));
    const env = { SCRIPT: JSON.stringify({ groups: this.#groups, ...settings }) };
    this.#child = fork(vmScript, ["run", "-s", this.socket, ...args], { env, execArgv: [] });
    await once(this.#child, "message");
  }

  /** Leaves the socket behind. */
  async kill() {
    const child = this.#child;
    this.#child = undefined;
    if (child?.kill("SIGKILL")) await once(child, "exit");
  }

  freeze() {
    this.#child.kill("SIGSTOP");
  }

  thaw() {
    this.#child.kill("SIGCONT");
  }

  /** Changes its settings, and resolves to `{ ports: { PORT: node }, cards: [path] }`. */
  async set(settings = {}) {
    this.#child.send({ groups: this.#groups, ...settings });
    return (await once(this.#child, "message"))[0];
  }

  ports = async () => (await this.set()).ports;
  cards = async () => (await this.set()).cards;

  plugUsb(facts = {}) {
    const device = usbDevice(facts);
    device.node = join(this.folder, "bus/usb", device.id);
    mkdirSync(dirname(device.node), { recursive: true });
    describeInNode(device);
    return device;
  }

  unplugUsb(device) {
    rmSync(device.node);
  }

  async plugCard(facts = {}) {
    const card = pciDevice(facts);
    this.#groups[`/sys/bus/pci/devices/${card.address}`] = join(this.folder, String(card.iommuGroup));
    if (this.#child) await this.set();
    return card;
  }

  /** Runs the client as another program would. */
  client(...args) {
    return execFileSync(crosvmProgram, [...args, this.socket], { encoding: "utf8" }).trim();
  }

  async close() {
    await this.kill();
    rmSync(this.folder, { recursive: true });
  }
}
