import { existsSync } from "node:fs";
import { now } from "../../../common/clock.ts";
import { Failure } from "../../../common/failure.ts";
import { waitUntil } from "../../../common/wait.ts";
import { SUPER_SPEED, type UsbDevice } from "../../../model/device.ts";
import { type Finding, ok } from "../../../model/finding.ts";
import type { Attachment } from "../../backend.ts";
import { type ProbeContext, usbPortsFinding } from "../../probe.ts";
import { unless } from "../../shared/failures.ts";
import type { Listing, UsbResult } from "./commands.ts";
import type { PortEntry } from "./notes.ts";
import type { RunningVm } from "./running-vm.ts";
import { UsbChannel } from "./usb-channel.ts";

const USB2_PORTS = [1, 2, 3, 4, 5, 6, 7, 8];
const USB3_PORTS = [9, 10, 11, 12, 13, 14, 15, 16];
const UNKNOWN_PORT_HANDLE = "usb-unknown-port-";
/** crosvm closes a detached device in the background, once its transfers have ended. */
const CLOSE_TIMEOUT_MS = 5000;
/** On a slow host the tries during a boot are further apart, so that a port is filled for about 1% of the time. */
const PAUSE_PER_FILLED_TIME = 100;
const MAX_PAUSE_FACTOR = 5;

/**
 * The USB side of one run of crosvm.
 *
 * Only an attach shows whether the guest's driver is up. If it is not, crosvm refuses but leaves the port filled, and
 * if the driver starts just then, the controller fails until the VM restarts. So attaches during a boot are few, and a
 * refused one is undone at once.
 */
export class CrosvmUsb {
  private readonly channel: UsbChannel;
  private nextAttachAt = 0;

  constructor(private readonly vm: RunningVm) {
    this.channel = new UsbChannel(vm);
  }

  async list(present: readonly UsbDevice[]): Promise<Attachment[]> {
    const listing = (await this.refresh().catch(unless("unsupported"))) ?? new Map();
    const isPresent = (entry: PortEntry): boolean => present.some(({ id }) => id === entry.deviceId);
    const unplaced = this.adoptForeign(listing, present);
    const placed = this.entries()
      .filter(([, entry]) => entry.ours || isPresent(entry))
      .map(([port, entry]) => attachmentOf(port, entry, isPresent(entry) && !entry.leftover));
    return [...placed, ...unplaced];
  }

  async probe(context: ProbeContext): Promise<Finding> {
    const listing = await this.channel.list().catch(unless("unsupported"));
    if (listing === null) return usbPortsFinding(context, null, "start crosvm without --no-usb");
    return ok(context.check, `it has a USB controller; ports in use: ${listing.size}`);
  }

  async attach(device: UsbDevice): Promise<Attachment> {
    const { notes } = this.vm;
    const before = await this.refresh();
    const held = this.entries().find(([, entry]) => entry.deviceId === device.id && !entry.leftover);
    if (held) return attachmentOf(...held, true);
    if (this.vm.isYoungerThan(this.vm.options.usbBootWaitMs) || now() < this.nextAttachAt) {
      throw this.guestNotUp();
    }
    const entry = entryFor(device, true);
    notes.update((notes) => {
      notes.attaching = { entry, usedPorts: [...before.keys()] };
    });
    const result = await this.channel.change({ action: "attach", node: device.node });
    if (result.kind === "refused") throw await this.undoRefused(device, result, before);
    notes.update((notes) => {
      notes.ports[result.port] = entry;
      notes.attaching = null;
    });
    return attachmentOf(result.port, entry, true);
  }

  async detach({ handle }: Attachment): Promise<void> {
    if (handle.startsWith(UNKNOWN_PORT_HANDLE)) {
      throw new Failure(
        "unsupported",
        `another program gave ${this.vm.name} several identical devices, and crosvm does not report which port has ` +
          "which; unplug one or restart the VM",
      );
    }
    // Ports are reused, so the port must still have the device that the handle names.
    await this.refresh();
    const held = this.entries().find(([port, entry]) => handleOf(port, entry) === handle);
    if (held) await this.free(...held);
  }

  private entries(): [number, PortEntry][] {
    return Object.entries(this.vm.notes.current.ports).map(([port, entry]) => [Number(port), entry]);
  }

  /** Brings the notes in line with what crosvm lists. */
  private async refresh(): Promise<Listing> {
    const listing = await this.channel.list();
    // An unplug frees a port, and nothing would show if another device had taken an unlisted one since.
    const stale = this.entries().filter(([port, { model, node }]) =>
      port > this.vm.lastListedPort ? !existsSync(node) : listing.get(port) !== model,
    );
    this.vm.notes.update((notes) => {
      for (const [port] of stale) delete notes.ports[port];
      if (notes.attaching === null) return;
      const { entry, usedPorts } = notes.attaching;
      const taken = portsWith(listing, entry.model).find((port) => !usedPorts.includes(port));
      if (taken !== undefined) notes.ports[taken] = { ...entry, leftover: true };
      notes.attaching = null;
    });
    return listing;
  }

  /** Only the list shows the result: a port whose guest is not up is freed with the answer `no_such_device`. */
  private async free(port: number, { node }: PortEntry): Promise<void> {
    const result = await this.channel.change({ action: "detach", port });
    if (result.kind === "refused" && (result.reason !== "no_such_device" || (await this.channel.list()).has(port))) {
      throw this.refusal("detach", result.reason);
    }
    this.vm.notes.update(({ ports }) => {
      delete ports[port];
    });
    // Until then, whoever gets the device next cannot claim its interfaces.
    await waitUntil(() => this.vm.openAmong([node]).size === 0, CLOSE_TIMEOUT_MS);
  }

  /** `no_available_port` means either that the ports are full, or that the guest is not up. */
  private async undoRefused(
    device: UsbDevice,
    { reason }: Extract<UsbResult, { kind: "refused" }>,
    before: Listing,
  ): Promise<Failure> {
    const refusedAt = now();
    const [speed, ports] = device.speed >= SUPER_SPEED ? ["USB 3", USB3_PORTS] : ["USB 2", USB2_PORTS];
    const listedPorts = ports.filter((port) => port <= this.vm.lastListedPort);
    const [firstFree, secondFree] = listedPorts.filter((port) => !before.has(port));
    // With ports to spare, the guest is not up, and the device is on the first free one. Looking first takes too long.
    if (reason === "no_available_port" && firstFree !== undefined && secondFree !== undefined) {
      await this.channel.change({ action: "detach", port: firstFree });
    }
    const filledMs = now() - refusedAt;
    const listing = await this.refresh();
    const leftovers = this.entries().filter(([, entry]) => entry.leftover && entry.deviceId === device.id);
    for (const leftover of leftovers) await this.free(...leftover);
    if (reason !== "no_available_port") return this.refusal("attach", reason);
    if (leftovers.length === 0 && listedPorts.every((port) => listing.has(port))) {
      const message = `all 8 ${speed} ports of ${this.vm.name} are in use, and crosvm has no option for more`;
      return new Failure("no_free_port", message);
    }
    const leastMs = this.vm.options.usbBootWaitMs;
    const pauseMs = Math.min(Math.max(leastMs, filledMs * PAUSE_PER_FILLED_TIME), leastMs * MAX_PAUSE_FACTOR);
    this.nextAttachAt = now() + pauseMs;
    return this.guestNotUp();
  }

  /** Notes the ports that another program filled. Returns the devices that are in the VM on an unknown port. */
  private adoptForeign(listing: Listing, present: readonly UsbDevice[]): Attachment[] {
    const { notes } = this.vm;
    const known = notes.current.ports;
    const foreign = new Map([...listing].filter(([port]) => known[port] === undefined));
    if (foreign.size === 0) return [];
    const placed = new Set(Object.values(known).map(({ deviceId }) => deviceId));
    const openNodes = this.vm.openAmong(present.map(({ node }) => node));
    const candidates = present.filter(({ id, node }) => !placed.has(id) && (openNodes.has(node) || !this.vm.isVisible));
    return candidates.flatMap((device) => {
      const model = modelOf(device);
      const [port, ...morePorts] = portsWith(foreign, model);
      if (port === undefined) return [];
      if (morePorts.length > 0 || candidates.some((other) => other !== device && modelOf(other) === model)) {
        const caveat = "another program attached it, and crosvm cannot tell it from an identical device";
        return { handle: UNKNOWN_PORT_HANDLE + device.id, kind: "usb", deviceId: device.id, ours: false, caveat };
      }
      notes.update(({ ports }) => {
        ports[port] = entryFor(device, false);
      });
      return [];
    });
  }

  private guestNotUp(): Failure {
    return new Failure("vm_not_ready", `the guest in ${this.vm.name} has not started its USB controller yet`);
  }

  private refusal(action: string, reason: string): Failure {
    return new Failure("vm_refused", `crosvm usb ${action} for ${this.vm.name} answered "${reason}"`);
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
