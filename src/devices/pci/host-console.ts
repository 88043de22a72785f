// The kernel's own uses of a graphics card: the virtual consoles, and the frame buffer that the firmware set up.
import { existsSync, promises } from "node:fs";
import { join } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { listFolder, readAttribute, readLinkName } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";

const FIRMWARE_FRAME_BUFFER = /^(efi|vesa|simple)-framebuffer\.\d+$/;

type Card = Pick<PciDevice, "id" | "label" | "sysPath">;

/** What was unbound for one card. */
export interface Unbound {
  consoles: string[];
  frameBuffers: { device: string; driver: string }[];
}

export function isBootCard({ sysPath }: Pick<Card, "sysPath">): boolean {
  return readAttribute(sysPath, "boot_vga") === "1";
}

export class HostConsole {
  private readonly consoles: string;
  private readonly platform: string;

  constructor(
    private readonly journal: Journal<Unbound>,
    private readonly log: Log,
    sys = "/sys",
  ) {
    this.consoles = join(sys, "class/vtconsole");
    this.platform = join(sys, "bus/platform");
  }

  /** Does nothing for a card that does not drive the console. */
  async release(card: Card): Promise<void> {
    const frameBuffers = isBootCard(card) ? this.boundFrameBuffers() : [];
    // The consoles draw on the first frame buffer.
    if (frameBuffers.length === 0 && !existsSync(join(card.sysPath, "graphics/fb0"))) return;
    const consoles = this.boundConsoles();
    if (this.journal.get(card.id) === undefined) this.journal.set(card.id, { consoles, frameBuffers });
    try {
      for (const name of consoles) await promises.writeFile(join(this.consoles, name, "bind"), "0");
      for (const { device, driver } of frameBuffers)
        await promises.writeFile(this.driverFile(driver, "unbind"), device);
    } catch (error) {
      throw new Failure("host_error", `cannot take the console off ${card.label}: ${messageOf(error)}`);
    }
  }

  /** Never fails: the card's own driver may have replaced the firmware's frame buffer by now. */
  async restore(card: Card): Promise<void> {
    const unbound = this.journal.get(card.id);
    if (unbound === undefined) return;
    const write = (path: string, value: string): Promise<void> =>
      promises.writeFile(path, value).catch((error: unknown) => {
        this.log.warn(`Cannot put the console back on ${card.label}: ${messageOf(error)}`);
      });
    for (const { device, driver } of unbound.frameBuffers) {
      const path = join(this.platform, "devices", device);
      const isUnbound = existsSync(path) && readLinkName(path, "driver") === null;
      if (isUnbound) await write(this.driverFile(driver, "bind"), device);
    }
    for (const name of unbound.consoles) {
      if (readAttribute(join(this.consoles, name), "bind") === "0") await write(join(this.consoles, name, "bind"), "1");
    }
    this.journal.delete(card.id);
  }

  private boundConsoles(): string[] {
    return listFolder(this.consoles).filter((name) => {
      const path = join(this.consoles, name);
      return readAttribute(path, "name")?.includes("frame buffer") && readAttribute(path, "bind") === "1";
    });
  }

  private boundFrameBuffers(): Unbound["frameBuffers"] {
    const folder = join(this.platform, "devices");
    return listFolder(folder).flatMap((device) => {
      const driver = FIRMWARE_FRAME_BUFFER.test(device) ? readLinkName(join(folder, device), "driver") : null;
      return driver === null ? [] : { device, driver };
    });
  }

  private driverFile(driver: string, name: "bind" | "unbind"): string {
    return join(this.platform, "drivers", driver, name);
  }
}
