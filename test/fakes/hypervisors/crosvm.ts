import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { pciDevice, usbDevice } from "../devices.ts";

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
  #cards = {};
  #child;
  #hasArgs = false;

  constructor() {
    execFileSync("mkfifo", [`${this.socket}.requests`, `${this.socket}.replies`]);
  }

  /** `settings` are those that crosvm-vm.mjs reads. One that runs already is emptied, which is much quicker. */
  async start(settings = {}, args = []) {
    if (this.#hasArgs) await this.kill();
    if (this.#child) return void (await this.set({ ...settings, anew: true }));
    const env = { SCRIPT: JSON.stringify({ cards: this.#cards, ...settings }) };
    this.#child = fork(vmScript, ["run", "-s", this.socket, ...args], { env, execArgv: [] });
    await once(this.#child, "message");
  }

  /** A new process, as it takes for another command line. */
  async restart(settings = {}, args = []) {
    await this.kill();
    await this.start(settings, args);
    this.#hasArgs = args.length > 0;
  }

  /** Leaves the socket behind. */
  async kill() {
    const child = this.#child;
    this.#child = undefined;
    this.#hasArgs = false;
    if (child?.kill("SIGKILL")) await once(child, "exit");
  }

  freeze() {
    this.#child.kill("SIGSTOP");
  }

  thaw() {
    this.#child.kill("SIGCONT");
  }

  /** Changes its settings, and resolves to its state: see the end of crosvm-vm.mjs. */
  async set(settings = {}) {
    this.#child.send({ cards: this.#cards, ...settings });
    return (await once(this.#child, "message"))[0];
  }

  ports = async () => (await this.set()).ports;
  /** The addresses of the cards that the guest sees. */
  seenCards = async () => (await this.set()).seen.map((path) => basename(path)).sort();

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
    card.sysPath = join(this.folder, card.id);
    mkdirSync(card.sysPath);
    symlinkSync("vfio-pci", join(card.sysPath, "driver"));
    writeFileSync(join(card.sysPath, "enable"), "0");
    const group = join(this.folder, String(card.iommuGroup));
    this.#cards[`/sys/bus/pci/devices/${card.address}`] = { group, sysPath: card.sysPath };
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
