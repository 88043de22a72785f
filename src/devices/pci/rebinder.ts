import { constants, existsSync, promises } from "node:fs";
import { join } from "node:path";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { requireDriver } from "../../linux/modules.ts";
import { isPresent, readLinkName, unlessStuck, withPinnedPath } from "../../linux/sysfs.ts";
import type { PciDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";
import type { HandoverContext } from "../host.ts";

/** A driver whose only job is to keep cards for guests. */
interface StubDriver {
  /** As under /sys/bus/pci/drivers. */
  name: string;
  module: string;
}

interface Binding {
  driver: string | null;
  override: string | null;
}

/** Moves cards between their host drivers and one stub driver, and remembers the original driver. */
export class PciRebinder {
  private readonly originals: Journal<Binding>;

  constructor(
    private readonly stub: StubDriver,
    private readonly context: HandoverContext,
    private readonly bus = "/sys/bus/pci",
  ) {
    this.originals = context.openJournal(`pci-${stub.name}`);
  }

  /** Whether the card is, or was about to be, on the stub driver by our doing. */
  moved(card: PciDevice): boolean {
    return this.originals.get(card.id) !== undefined;
  }

  /** Binds the stub driver and runs `finish`. If either fails, the card goes back to where it was. */
  async take(card: PciDevice, finish: () => Promise<unknown>): Promise<void> {
    const previous = driverOf(card) ?? "no driver";
    const { name, module } = this.stub;
    await requireDriver(join(this.bus, "drivers", name), module, this.context.general().modprobe, "host_error");
    if (!this.moved(card)) this.originals.set(card.id, await this.bindingOf(card));
    try {
      await this.rebind(card, { driver: name, override: name });
      await finish();
      this.context.log.info(`Moved ${card.label} from ${previous} to ${name}`);
    } catch (error) {
      await this.restore(card).catch((cause: unknown) => {
        this.context.log.error(`${card.label} cannot go back to its host driver: ${messageOf(cause)}`);
      });
      throw error;
    }
  }

  /** Undoes `take`. No guest may have the card, or the stub driver would not let go. */
  async restore(card: PciDevice): Promise<void> {
    const original = this.originals.get(card.id);
    if (original === undefined) return;
    if (isPresent(card)) await this.rebind(card, { ...original, driver: this.originalBinding(card, original.driver) });
    this.originals.delete(card.id);
  }

  /** Lets the kernel choose a host driver where none is on record. If it finds none, the card stays as it was. */
  async offerToHost(card: PciDevice): Promise<void> {
    const before = await this.bindingOf(card);
    try {
      await this.rebind(card, { driver: null, override: null });
      await this.write(card, join(this.bus, "drivers_probe"), card.address, "look for a driver");
    } finally {
      if ([null, before.driver].includes(driverOf(card))) await this.rebind(card, before);
    }
  }

  private originalBinding(card: PciDevice, original: string | null): string | null {
    const current = driverOf(card);
    if (current !== null && current !== this.stub.name) return current;
    if (original === null || existsSync(join(this.bus, "drivers", original))) return original;
    this.context.log.warn(`${card.label} has no driver until ${original} is loaded again`);
    return null;
  }

  private rebind(card: PciDevice, { driver, override }: Binding): Promise<void> {
    return withPinnedPath(card, async (sysPath) => {
      // First, so that no other driver can step in between the two.
      await this.write(card, join(sysPath, "driver_override"), `${override ?? ""}\n`, "set driver_override");
      const current = driverOf(card);
      if (current === driver) return;
      if (current !== null) await this.write(card, join(sysPath, "driver/unbind"), card.address, `unbind ${current}`);
      if (driver === null || driverOf(card) === driver) return;
      await this.write(card, join(this.bus, "drivers", driver, "bind"), card.address, `bind ${driver}`);
    });
  }

  private bindingOf(card: PciDevice): Promise<Binding> {
    return withPinnedPath(card, async (sysPath) => {
      const text = await this.access(card, "read driver_override", () =>
        promises.readFile(join(sysPath, "driver_override")),
      );
      const override = text.toString().trim();
      return { driver: driverOf(card), override: override === "(null)" || override === "" ? null : override };
    });
  }

  private write(card: PciDevice, path: string, value: string, purpose: string): Promise<void> {
    return this.access(card, purpose, () => promises.writeFile(path, value, { flag: constants.O_WRONLY }));
  }

  /** These attributes all wait for the card's lock, which a driver holds while it binds or unbinds. */
  private access<T>(card: PciDevice, purpose: string, start: () => Promise<T>): Promise<T> {
    const prefix = `cannot ${purpose} for ${card.label}`;
    const fail = (error: unknown): never => {
      throw new Failure("host_error", `${prefix}: ${errnoOf(error) ?? messageOf(error)}; see the kernel log`);
    };
    return unlessStuck(
      card.id,
      () => start().catch(fail),
      `${prefix}: its driver is busy; stop the programs that use it`,
    );
  }
}

/** The driver at this moment, where `card.driver` is the one at the last udev event. */
export function driverOf(card: PciDevice): string | null {
  return readLinkName(card.sysPath, "driver");
}

/** Vendors' variants, such as mlx5_vfio_pci, count too. */
export function isVfioDriver(driver: string): boolean {
  return /vfio[-_]pci$/.test(driver);
}
