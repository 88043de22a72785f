import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { readAttribute, writeAttribute } from "../../linux/sysfs.ts";
import type { Journal, OpenJournal } from "../../state/journal.ts";
import { listCandidates } from "../records.ts";
import { activeInterfaces } from "./interfaces.ts";
import { isRootHubPath, isUsbDevicePath } from "./topology.ts";

const ATTRIBUTE = "authorized_default";
const NONE = "0";
const ALL = "1";
const HARDWIRED_ONLY = "2";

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

  /** Can be repeated. usbcore goes first, so that no controller can slip in between. */
  deny(): void {
    const inherited = this.earlier.get(this.usbcore);
    this.denyAt(this.usbcore);
    for (const hub of this.list(isRootHubPath)) this.denyAt(hub, inherited);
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
    if (restored.problems.length === 0) for (const [folder] of this.earlier.entries()) this.earlier.delete(folder);
    return restored;
  }

  /** `inherited` is what a new controller would have started with, had usbcore's setting not been changed. */
  private denyAt(folder: string, inherited?: string): void {
    const current = readAttribute(folder, ATTRIBUTE);
    if (current === null) return;
    if (this.earlier.get(folder) === undefined) {
      this.earlier.set(folder, current === NONE && inherited !== undefined ? forController(inherited) : current);
    }
    if (current === NONE) return;
    const path = join(folder, ATTRIBUTE);
    try {
      writeFileSync(path, NONE, { flag: "r+" });
    } catch (error) {
      if (errnoOf(error) === "ENOENT" || errnoOf(error) === "ENODEV") return;
      throw new Failure("host_error", `cannot block new USB devices, which needs root: ${messageOf(error)}`);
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
    return listCandidates(this.sysRoot, { subsystem: "usb", accepts });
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
