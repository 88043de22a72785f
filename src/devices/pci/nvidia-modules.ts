// NVIDIA's driver waits, beyond any signal, until nothing uses a card that is being unbound. Its other modules are users.
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { listFolder, readAttribute } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { HandoverContext } from "../host.ts";
import { driverOf } from "./rebinder.ts";

const DRIVER = "nvidia";
const TIMEOUT_MS = 30_000;

export class NvidiaModules {
  private readonly unloaded: Journal<true>;
  /** Loading them for one card while another is being unbound would hang that unbind. */
  private readonly queue = new SerialQueue();

  constructor(
    private readonly context: HandoverContext,
    private readonly sys: string,
  ) {
    this.unloaded = context.openJournal("unloaded-modules");
  }

  /** Runs `unbind` with the modules unloaded, or rejects if it would hang. */
  without(card: PciDevice, unbind: () => Promise<void>): Promise<void> {
    if (driverOf(card) !== DRIVER) return unbind();
    return this.queue.run(async () => {
      await this.unload();
      await unbind();
      // Another card may still need them.
      await this.load();
    });
  }

  /** Never rejects. */
  reload(): Promise<void> {
    return this.queue.run(() => this.load());
  }

  private async unload(): Promise<void> {
    const { modprobe } = this.context.general();
    // `modprobe -r` would unload the driver itself too, before it is recorded as the card's.
    const rmmod = modprobe.includes("/") ? join(dirname(modprobe), "rmmod") : "rmmod";
    for (const name of new Set(this.holdersOf(DRIVER))) {
      this.unloaded.set(name, true);
      const said = await outputOf(rmmod, name);
      if (!existsSync(this.folderOf(name)) || !this.keepsCards(name)) continue;
      const fix = "stop the programs on every NVIDIA card, or update the driver to 580.105";
      throw new Failure("in_use", `${name} cannot be unloaded (${said}), and the unbind would hang; ${fix}`);
    }
  }

  /** The driver does not load them until it has a card. */
  private async load(): Promise<void> {
    const { log, general } = this.context;
    if (!listFolder(join(this.sys, "bus/pci/drivers", DRIVER)).some((name) => name.includes(":"))) return;
    for (const [name] of this.unloaded.entries().reverse()) {
      const said = await outputOf(general().modprobe, name);
      if (!existsSync(this.folderOf(name))) log.error(`Cannot load ${name} again: ${said}`);
      writeOrWarn(log, () => this.unloaded.delete(name));
    }
  }

  /** Each comes after the modules that use it. */
  private holdersOf(name: string): string[] {
    return listFolder(join(this.folderOf(name), "holders")).flatMap((holder) => [...this.holdersOf(holder), holder]);
  }

  /** With `modeset`, nvidia_drm has every card open. From 580.105 on, the driver tells it to let go. */
  private keepsCards(name: string): boolean {
    const [major = 0, minor = 0] = (readAttribute(this.folderOf(DRIVER), "version") ?? "").split(".").map(Number);
    return readAttribute(this.folderOf(name), "parameters/modeset") === "Y" && major * 1000 + minor < 580_105;
  }

  private folderOf(name: string): string {
    return join(this.sys, "module", name);
  }
}

async function outputOf(program: string, module: string): Promise<string> {
  const { runUnconfined } = await import("../../linux/systemd/unconfined.ts");
  return runUnconfined(program, [module], { timeoutMs: TIMEOUT_MS }).then(({ stderr }) => stderr.trim(), messageOf);
}
