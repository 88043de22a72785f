import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { errnoOf, messageOf, orNull } from "../../common/failure.ts";
import { listDevices, readAttribute, writeAttribute } from "../../linux/sysfs.ts";
import type { Journal, OpenJournal } from "../../state/journal.ts";
import { writeEventually } from "../../state/save-later.ts";
import { activeInterfaces, isRootHubPath, isUsbDevicePath } from "./topology.ts";

const ATTRIBUTE = "authorized_default";
const NONE = "0";
const ALL = "1";
const HARDWIRED_ONLY = "2";

interface Denied {
  /** Why a setting is still open. */
  failure?: string;
  /** Why an earlier value is known only to this process, until the journal can be written. */
  unsaved?: string;
}

export interface Restored {
  /** The default that each controller has now, by the sysfs path of its root hub. */
  controllers: Map<string, string>;
  /** The sysfs paths of the devices that were let in. */
  admitted: string[];
  problems: string[];
}

/** Whether the kernel lets in new USB devices: one setting on each controller, and one for those to come. */
export class AuthorizationDefaults {
  /** The earlier value, by the folder that has the setting. */
  private readonly earlier: Journal<string>;
  private readonly usbcore: string;

  constructor(
    openJournal: OpenJournal,
    private readonly sysRoot = "/sys",
    private readonly procRoot = "/proc",
  ) {
    this.earlier = openJournal("usb-defaults");
    this.usbcore = join(sysRoot, "module/usbcore/parameters");
  }

  isRecorded(): boolean {
    return this.earlier.entries().length > 0;
  }

  /** The files that hold the settings. usbcore's is first, so that no controller can slip in between. */
  files(): string[] {
    return [this.usbcore, ...this.list(isRootHubPath)].map((folder) => join(folder, ATTRIBUTE));
  }

  /** Those that let new devices in at this moment. */
  openFiles(): string[] {
    return this.files().filter((file) => (readAttribute(dirname(file), ATTRIBUTE) ?? NONE) !== NONE);
  }

  /** Can be repeated, and carries on past what fails. Blocking does not wait for a journal that cannot be written. */
  deny(): Denied {
    const denied: Denied = {};
    const inherited = this.earlier.get(this.usbcore);
    for (const file of this.files()) {
      const folder = dirname(file);
      const current = readAttribute(folder, ATTRIBUTE);
      if (current === null) continue;
      // A new controller starts closed because of us, and would otherwise have had usbcore's earlier value.
      const original = current === NONE && inherited !== undefined ? forController(inherited) : current;
      try {
        if (this.earlier.get(folder) === undefined) writeEventually(() => this.earlier.set(folder, original));
      } catch (error) {
        denied.unsaved ??= messageOf(error);
      }
      try {
        if (current !== NONE) writeFileSync(file, NONE, { flag: "r+" });
      } catch (error) {
        if (errnoOf(error) !== "ENOENT" && errnoOf(error) !== "ENODEV") denied.failure ??= messageOf(error);
      }
    }
    return denied;
  }

  /** Where nothing was recorded, goes back to what the kernel booted with. Carries on past what fails. */
  async restore(): Promise<Restored> {
    const restored: Restored = { controllers: new Map(), admitted: [], problems: [] };
    const write = (folder: string, name: string, value: string): Promise<boolean> =>
      writeAttribute(folder, name, value).then(
        () => true,
        (error: unknown) => {
          if (readAttribute(folder, name) !== null) restored.problems.push(messageOf(error));
          return false;
        },
      );
    const general = this.earlier.get(this.usbcore) ?? this.bootValue();
    await write(this.usbcore, ATTRIBUTE, general);
    for (const hub of this.list(isRootHubPath)) {
      const value = this.earlier.get(hub) ?? forController(general);
      if (await write(hub, ATTRIBUTE, value)) restored.controllers.set(hub, value);
    }
    for (const device of this.list((sysPath) => isUsbDevicePath(sysPath) && admits(restored.controllers, sysPath))) {
      if (readAttribute(device, "authorized") !== "0") await this.probeDrivers(device);
      else if (await write(device, "authorized", "1")) restored.admitted.push(device);
    }
    if (restored.problems.length === 0) this.forgetEarlier();
    return restored;
  }

  private forgetEarlier(): void {
    for (const [folder] of this.earlier.entries()) {
      // If this fails, the settings are back all the same, and the journal catches up once there is room.
      orNull(() => writeEventually(() => this.earlier.delete(folder)));
    }
  }

  /** Drivers passed over a device while its port was claimed. What a guest is using stays with it. */
  private async probeDrivers(device: string): Promise<void> {
    for (const { name, driver } of activeInterfaces(device)) {
      if (driver === null) await writeAttribute(join(this.sysRoot, "bus/usb"), "drivers_probe", name).catch(() => {});
    }
  }

  private bootValue(): string {
    const commandLine = readFileSync(join(this.procRoot, "cmdline"), "utf8");
    return [...commandLine.matchAll(/(?:^|\s)usbcore\.authorized[_-]default=(-?\d)/g)].at(-1)?.[1] ?? ALL;
  }

  private list(accepts: (sysPath: string) => boolean): string[] {
    return listDevices(this.sysRoot, "usb").filter(accepts);
  }
}

/** usbcore also knows -1, which lets in everything but wireless USB. */
function forController(general: string): string {
  return general === NONE || general === HARDWIRED_ONLY ? general : ALL;
}

function admits(controllers: ReadonlyMap<string, string>, device: string): boolean {
  const value = [...controllers].find(([hub]) => device.startsWith(`${hub}/`))?.[1];
  return value === ALL || (value === HARDWIRED_ONLY && readAttribute(device, "port/connect_type") === "hardwired");
}
