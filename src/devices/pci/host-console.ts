// The kernel's own uses of a graphics card: the virtual consoles, and the frame buffer that the firmware set up.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { listFolder, readAttribute, readLinkName, writeAttribute } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";

const FIRMWARE_FRAME_BUFFER = /^(efi|vesa|simple)-framebuffer\.\d+$/;

type Card = Pick<PciDevice, "id" | "label" | "sysPath">;

/** What was unbound for one card. */
interface Unbound {
  consoles: string[];
  frameBuffers: { device: string; driver: string }[];
}

function isBootCard({ sysPath }: Pick<Card, "sysPath">): boolean {
  return readAttribute(sysPath, "boot_vga") === "1";
}

export class HostConsole {
  private readonly consoles: string;
  private readonly devices: string;
  private readonly drivers: string;

  constructor(
    private readonly journal: Journal<Unbound>,
    private readonly log: Log,
    sys = "/sys",
  ) {
    this.consoles = join(sys, "class/vtconsole");
    this.devices = join(sys, "bus/platform/devices");
    this.drivers = join(sys, "bus/platform/drivers");
  }

  /** Does nothing for a card that does not drive the console. */
  async release(card: Card): Promise<void> {
    const frameBuffers = isBootCard(card) ? this.boundFrameBuffers() : [];
    // The consoles draw on the first frame buffer.
    if (frameBuffers.length === 0 && !existsSync(join(card.sysPath, "graphics/fb0"))) return;
    const consoles = this.boundConsoles();
    if (this.journal.get(card.id) === undefined) this.journal.set(card.id, { consoles, frameBuffers });
    try {
      for (const name of consoles) await writeAttribute(this.consoles, `${name}/bind`, "0");
      for (const { device, driver } of frameBuffers) await writeAttribute(this.drivers, `${driver}/unbind`, device);
    } catch (error) {
      throw new Failure("host_error", `cannot take the console off ${card.label}: ${messageOf(error)}`);
    }
  }

  /** Never fails. Binding vfio-pci to a VGA card makes the kernel remove the firmware's frame buffer for good. */
  async restore(card: Card): Promise<void> {
    const unbound = this.journal.get(card.id);
    if (unbound === undefined) return;
    const write = (folder: string, value: string): Promise<void> =>
      writeAttribute(folder, "bind", value).catch((error: unknown) => {
        this.log.warn(`Cannot put the console back on ${card.label}: ${messageOf(error)}`);
      });
    for (const { device, driver } of unbound.frameBuffers) {
      const path = join(this.devices, device);
      const isUnbound = existsSync(path) && readLinkName(path, "driver") === null;
      if (isUnbound) await write(join(this.drivers, driver), device);
    }
    const isLost = unbound.frameBuffers.some(({ device }) => !existsSync(join(this.devices, device)));
    if (isLost && listFolder(join(card.sysPath, "graphics")).length === 0) {
      const cause = "the firmware's frame buffer is gone, and the card's driver has none";
      this.log.warn(`The text console on ${card.label} stays dark until a reboot, as ${cause}`);
    }
    for (const name of unbound.consoles) {
      if (readAttribute(join(this.consoles, name), "bind") === "0") await write(join(this.consoles, name), "1");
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
    return listFolder(this.devices).flatMap((device) => {
      const driver = FIRMWARE_FRAME_BUFFER.test(device) ? readLinkName(join(this.devices, device), "driver") : null;
      return driver === null ? [] : { device, driver };
    });
  }
}
