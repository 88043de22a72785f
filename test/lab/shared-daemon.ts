import { expect, onTestFinished } from "vitest";
import type { Daemon, GadgetOptions, Lab, UsbOptions, VmOptions } from "./harness/index.ts";

const CLEAN_UP_TIMEOUT_MS = 120_000;

/**
 * Lets the cases of a shared lab use one daemon, whose start is the slowest part of most of them.
 * The devices and VMs that a case gets from here go when it ends.
 */
export class SharedDaemon {
  #lab: Lab;
  #daemon: Daemon | undefined;

  constructor(lab: Lab) {
    this.#lab = lab;
  }

  /** The daemon, once this config is in force. */
  async configure(config: object): Promise<Daemon> {
    if (!this.#daemon || !(await this.#daemon.running())) return this.startDaemon(config, []);
    await this.#daemon.writeConfig(config);
    expect(await this.#lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
    return this.#daemon;
  }

  /** For a case that has ended the last one. */
  async startDaemon(config: object, args: string[]): Promise<Daemon> {
    this.#daemon = await this.#lab.startDaemon({ config, args });
    return this.#daemon;
  }

  async stopDaemon(): Promise<void> {
    await this.#daemon?.stop();
    this.#daemon = undefined;
  }

  startVm(name: string, options?: VmOptions) {
    return killedAtEnd(this.#lab.startVm(name, options));
  }

  startGuest(name: string, options?: VmOptions) {
    return killedAtEnd(this.#lab.startGuest(name, options));
  }

  plugUsb(kind: Parameters<Lab["plugUsb"]>[0], options?: UsbOptions) {
    return unpluggedAtEnd(this.#lab.plugUsb(kind, options));
  }

  plugGadget(options: GadgetOptions) {
    return unpluggedAtEnd(this.#lab.plugGadget(options));
  }
}

async function killedAtEnd(starting) {
  const vm = await starting;
  onTestFinished(async () => void (vm.process.running() && (await vm.kill())), CLEAN_UP_TIMEOUT_MS);
  return vm;
}

async function unpluggedAtEnd(plugging) {
  const device = await plugging;
  let unplugged: Promise<void> | undefined;
  const unplug = () => {
    unplugged ??= device.unplug();
    return unplugged;
  };
  onTestFinished(unplug, CLEAN_UP_TIMEOUT_MS);
  return { ...device, unplug };
}
