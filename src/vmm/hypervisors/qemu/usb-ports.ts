import { Failure } from "../../../common/failure.ts";
import type { UsbDevice } from "../../../model/device.ts";
import { type Finding, warning } from "../../../model/finding.ts";
import { type ProbeContext, usbPortsFindings } from "../../probe.ts";
import { type Entry, pathOf, readEntries } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import type { GuestPorts } from "../../shared/guest-ports.ts";
import {
  choosePort,
  FULL,
  freeFor,
  HIGH,
  LOW,
  type Speed,
  SUPER,
  slowPortCaveat,
  type UsbPort,
} from "../../shared/port-choice.ts";
import { readBuses, type TreeBus, type TreeDevice } from "./device-tree.ts";

const XHCI_DEFAULT_PORTS = 4;
/** What `-machine microvm,usb=on` has. Its ports cannot be configured. */
const MICROVM_XHCI = { driver: "sysbus-xhci", ports: 8 };
const EHCI_PORTS = 6;
const UHCI_PORTS = 2;

export const BEST_CONTROLLER = "-device qemu-xhci,p2=15,p3=15";

/** The VM's USB ports, kept between calls so that an attach need not ask first. */
export class UsbPorts {
  private constructor(
    /** Null when QEMU does not tell. */
    private readonly ports: UsbPort[] | null,
    private readonly handles: Set<string>,
    /** False for a machine such as microvm, to which `BEST_CONTROLLER` cannot be added. */
    private readonly hasPci: boolean,
  ) {}

  static async read(qmp: Qmp, justRead?: Entry[]): Promise<UsbPorts> {
    const [buses, entries] = await Promise.all([readBuses(qmp), justRead ?? readEntries(qmp)]);
    const usbBuses = buses?.filter(({ type }) => type === "usb-bus");
    const ports = usbBuses && (await Promise.all(usbBuses.map((bus) => portsOf(qmp, bus, buses ?? [], entries))));
    const hasPci = buses?.some(({ type }) => type.startsWith("PCI")) ?? true;
    return new UsbPorts(ports?.flat() ?? null, new Set(entries.map(({ handle }) => handle)), hasPci);
  }

  /** How the VM would get more ports, or its first. */
  private get advice(): string {
    if (this.hasPci) return `start QEMU with ${BEST_CONTROLLER}`;
    if (this.ports?.length === 0) return "start QEMU with usb=on in its -machine option";
    return `start QEMU with pcie=on in its -machine option, and with ${BEST_CONTROLLER}`;
  }

  /** False once somebody else has added or removed a device. */
  describes(entries: readonly Entry[]): boolean {
    return entries.length === this.handles.size && entries.every(({ handle }) => this.handles.has(handle));
  }

  hasRoomFor(device: UsbDevice): boolean {
    return this.ports === null || freeFor(device, this.ports).length > 0;
  }

  /** Throws unless there is a port for each. */
  requireRoomFor(devices: readonly UsbDevice[]): void {
    const trial = new UsbPorts(structuredClone(this.ports), new Set(), this.hasPci);
    for (const device of devices) trial.added(device.id, trial.choose(device));
  }

  /** The best free port, or null to leave the choice to QEMU. Throws when there is none. */
  choose(device: UsbDevice | Speed, earlier?: GuestPorts): UsbPort | null {
    if (this.ports === null) return null;
    if (this.ports.length === 0) throw new Failure("unsupported", `the VM has no USB controller; ${this.advice}`);
    return choosePort(device, this.ports, this.advice, earlier);
  }

  added(handle: string, port: UsbPort | null): void {
    this.handles.add(handle);
    if (port) port.holder = handle;
  }

  removed(handle: string): void {
    this.handles.delete(handle);
    for (const port of this.ports ?? []) if (port.holder === handle) port.holder = null;
  }

  probe(context: ProbeContext): Finding[] {
    const { ports, advice } = this;
    if (ports === null) return [warning(context.check, "this QEMU does not list its USB ports", advice)];
    return usbPortsFindings(context, ports, advice);
  }

  /** What to tell the user about the place where this device sits, if anything. */
  caveat(handle: string, device: UsbDevice): string | undefined {
    if (this.ports === null && device.speed > FULL) {
      return `QEMU does not list its USB ports, so the device may be behind a ${FULL} Mbit/s hub`;
    }
    return slowPortCaveat(device, handle, this.ports ?? [], `use ${BEST_CONTROLLER}`);
  }
}

type Speeds = Pick<UsbPort, "slowest" | "fastest">;

async function portsOf(qmp: Qmp, bus: TreeBus, buses: TreeBus[], entries: Entry[]): Promise<UsbPort[]> {
  const numbered = (prefix: string, ports: Speeds[]): UsbPort[] =>
    ports.map((speeds, index) => {
      const name = `${prefix}${index + 1}`;
      return {
        bus: bus.name,
        name,
        ...speeds,
        holder: bus.devices.find(({ usbPort }) => usbPort === name)?.id ?? null,
      };
    });
  const hubs = bus.devices.filter(({ driver }) => driver === "usb-hub");
  return [
    ...numbered("", await rootPorts(qmp, bus, buses, entries)),
    ...hubs.flatMap((hub) =>
      numbered(`${hub.usbPort}.`, identicalPorts(Number(hub.properties.get("ports") ?? 8), LOW, FULL)),
    ),
  ];
}

async function rootPorts(qmp: Qmp, bus: TreeBus, buses: TreeBus[], entries: Entry[]): Promise<Speeds[]> {
  const { driver, properties } = bus.owner as TreeDevice;
  if (driver === MICROVM_XHCI.driver) return identicalPorts(MICROVM_XHCI.ports, LOW, SUPER);
  if (driver.includes("xhci")) {
    const [usb2, usb3] = await xhciPortCounts(qmp, bus, entries);
    return Array.from({ length: Math.max(usb2, usb3) }, (_, index) => ({
      slowest: index < usb2 ? LOW : SUPER,
      fastest: index < usb3 ? SUPER : HIGH,
    }));
  }
  if (driver.includes("ehci")) {
    // EHCI passes slower devices on to companion controllers, if it has any.
    const companions = buses.some(({ devices }) => devices.some((one) => one.properties.get("masterbus") === bus.name));
    return identicalPorts(EHCI_PORTS, companions ? LOW : HIGH, HIGH);
  }
  if (/[uo]hci/.test(driver)) return identicalPorts(Number(properties.get("num-ports") ?? UHCI_PORTS), LOW, FULL);
  return identicalPorts(1, LOW, HIGH);
}

/** The tree leaves out `p2` and `p3`, so they are read from the controller whose bus this is. */
async function xhciPortCounts(qmp: Qmp, bus: TreeBus, entries: Entry[]): Promise<[number, number]> {
  for (const { handle } of entries.filter(({ driver }) => driver === bus.owner?.driver)) {
    const path = pathOf(handle);
    const [ownsBus, usb2, usb3] = await Promise.all([bus.name, "p2", "p3"].map((name) => qmp.property(path, name)));
    if (ownsBus !== undefined) return [portCount(Number(usb2)), portCount(Number(usb3))];
  }
  return [XHCI_DEFAULT_PORTS, XHCI_DEFAULT_PORTS];
}

/** No controller or hub of QEMU has more than 15. */
function portCount(reported: number): number {
  return Math.min(reported || 0, 15);
}

function identicalPorts(count: number, slowest: number, fastest: number): Speeds[] {
  return Array.from({ length: portCount(count) }, () => ({ slowest, fastest }));
}
