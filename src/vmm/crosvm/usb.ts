import { existsSync } from "node:fs";
import { Failure } from "../../common/failure.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Attachment } from "../backend.ts";
import type { CrosvmCli } from "./cli.ts";
import type { Ledger, PortEntry } from "./ledger.ts";
import { openFiles } from "./process.ts";

const USB2_PORTS = [1, 2, 3, 4, 5, 6, 7, 8];
const LISTED_USB3_PORTS = [9, 10, 11, 12, 13, 14, 15];
/** `crosvm usb list` asks for ports 0 to 15. */
const UNLISTED_PORT = 16;
const SUPER_SPEED = 5000;
/** Required, and ignored. */
const BUS_AND_IDS = "00:00:00:00";
const UNKNOWN_PORT_HANDLE = "usb-unknown-port-";

/** The model on each port in use. */
type Listing = Map<number, string>;

/** The USB side of one running crosvm. */
export class CrosvmUsb {
  constructor(
    private readonly cli: CrosvmCli,
    private readonly ledger: Ledger,
  ) {}

  async list(present: readonly UsbDevice[]): Promise<Attachment[]> {
    const listing = await this.refresh().catch((error: unknown) => {
      if (error instanceof Failure && error.code === "unsupported") return new Map<number, string>();
      throw error;
    });
    const isPresent = (entry: PortEntry): boolean => present.some(({ id }) => id === entry.deviceId);
    const unplaced = this.adoptForeign(listing, present);
    const placed = this.entries()
      .filter(([, entry]) => entry.ours || isPresent(entry))
      .map(([port, entry]) => attachmentOf(port, entry, isPresent(entry) && !entry.leftover));
    return [...placed, ...unplaced];
  }

  async attach(device: UsbDevice): Promise<Attachment> {
    const before = await this.refresh();
    const held = this.entries().find(([, entry]) => entry.deviceId === device.id && !entry.leftover);
    if (held) return attachmentOf(...held, true);
    const entry = entryFor(device, true);
    this.ledger.update((notes) => {
      notes.attaching = { entry, usedPorts: [...before.keys()] };
    });
    const answer = await this.cli.usb("attach", BUS_AND_IDS, device.node);
    const port = Number(answer[1]);
    if (answer[0] !== "ok" || !Number.isInteger(port)) throw await this.refusal(device, answer.join(" "));
    this.ledger.update((notes) => {
      notes.ports[port] = entry;
      notes.attaching = null;
    });
    return attachmentOf(port, entry, true);
  }

  async detach({ handle }: Attachment): Promise<void> {
    if (handle.startsWith(UNKNOWN_PORT_HANDLE)) {
      throw new Failure(
        "unsupported",
        `another program gave ${this.cli.vmName} several identical devices, and crosvm does not tell which port has ` +
          "which; unplug one or restart the VM",
      );
    }
    // Ports are reused, so the port must still have the device that the handle names.
    await this.refresh();
    const held = this.entries().find(([port, entry]) => handleOf(port, entry) === handle);
    if (held) await this.free(held[0]);
  }

  private entries(): [number, PortEntry][] {
    return Object.entries(this.ledger.notes.ports).map(([port, entry]) => [Number(port), entry]);
  }

  /** Brings the notes in line with what crosvm lists. */
  private async refresh(): Promise<Listing> {
    const listing = await this.listPorts();
    // An unplug frees a port, and nothing would show if another device had taken the unlisted one since.
    const stale = this.entries().filter(([port, { model, node }]) =>
      port === UNLISTED_PORT ? !existsSync(node) : listing.get(port) !== model,
    );
    this.ledger.update((notes) => {
      for (const [port] of stale) delete notes.ports[port];
      if (notes.attaching === null) return;
      const { entry, usedPorts } = notes.attaching;
      const taken = portsWith(listing, entry.model).find((port) => !usedPorts.includes(port));
      if (taken !== undefined) notes.ports[taken] = { ...entry, leftover: true };
      notes.attaching = null;
    });
    return listing;
  }

  private async listPorts(): Promise<Listing> {
    const answer = (await this.cli.usb("list")).join(" ");
    if (!/^devices( \d+ [0-9a-f]{4} [0-9a-f]{4})*$/.test(answer)) throw this.unexpected("list", answer);
    const rows = [...answer.matchAll(/ (\d+) (\w+) (\w+)/g)];
    return new Map(rows.map(([, port, vendor, product]) => [Number(port), `${vendor}:${product}`]));
  }

  /** Only the list shows the result: a port whose guest is not up is freed with the answer `no_such_device`. */
  private async free(port: number): Promise<void> {
    const answer = (await this.cli.usb("detach", String(port))).join(" ");
    const done = answer === `ok ${port}` || (answer === "no_such_device" && !(await this.listPorts()).has(port));
    if (!done) throw this.unexpected("detach", answer);
    this.ledger.update(({ ports }) => {
      delete ports[port];
    });
  }

  /** `no_available_port` also means that the guest is not up, and then the device stays on a port all the same. */
  private async refusal(device: UsbDevice, answer: string): Promise<Failure> {
    const { vmName } = this.cli;
    const listing = await this.refresh();
    const leftovers = this.entries().filter(([, entry]) => entry.leftover && entry.deviceId === device.id);
    for (const [port] of leftovers) await this.free(port);
    if (answer !== "no_available_port") return this.unexpected("attach", answer);
    const [speed, ports] = device.speed >= SUPER_SPEED ? ["USB 3", LISTED_USB3_PORTS] : ["USB 2", USB2_PORTS];
    return leftovers.length === 0 && ports.every((port) => listing.has(port))
      ? new Failure("no_free_port", `all 8 ${speed} ports of ${vmName} are in use, and crosvm has no option for more`)
      : new Failure("vm_not_ready", `the guest in ${vmName} has not started its USB controller yet`);
  }

  /** Notes the ports that another program filled. Returns the devices that are in the VM on an unknown port. */
  private adoptForeign(listing: Listing, present: readonly UsbDevice[]): Attachment[] {
    const known = this.ledger.notes.ports;
    const foreign = new Map([...listing].filter(([port]) => known[port] === undefined));
    if (foreign.size === 0) return [];
    const placed = new Set(Object.values(known).map(({ deviceId }) => deviceId));
    const openNodes = [...(openFiles(this.ledger.process) ?? [])].filter((path) => path.includes("/bus/usb/"));
    // A node shows without its /dev once the mount namespace in which it was opened is gone.
    const candidates = present.filter(
      ({ id, node }) => !placed.has(id) && (openNodes.length === 0 || openNodes.some((path) => node.endsWith(path))),
    );
    return candidates.flatMap((device) => {
      const model = modelOf(device);
      const [port, ...morePorts] = portsWith(foreign, model);
      if (port === undefined) return [];
      if (morePorts.length > 0 || candidates.some((other) => other !== device && modelOf(other) === model)) {
        const caveat = "another program attached it, and crosvm cannot tell it from its twin";
        return { handle: UNKNOWN_PORT_HANDLE + device.id, kind: "usb", deviceId: device.id, ours: false, caveat };
      }
      this.ledger.update(({ ports }) => {
        ports[port] = entryFor(device, false);
      });
      return [];
    });
  }

  private unexpected(action: string, answer: string): Failure {
    return new Failure("vm_refused", `crosvm usb ${action} for ${this.cli.vmName} answered "${answer}"`);
  }
}

function modelOf({ vendorId, productId }: UsbDevice): string {
  return `${vendorId}:${productId}`;
}

function entryFor(device: UsbDevice, ours: boolean): PortEntry {
  return { deviceId: device.id, node: device.node, model: modelOf(device), ours };
}

function portsWith(listing: Listing, model: string): number[] {
  return [...listing.keys()].filter((port) => listing.get(port) === model);
}

function handleOf(port: number, { deviceId }: PortEntry): string {
  return `port${port}-${deviceId}`;
}

function attachmentOf(port: number, entry: PortEntry, live: boolean): Attachment {
  return { handle: handleOf(port, entry), kind: "usb", deviceId: live ? entry.deviceId : null, ours: entry.ours };
}
