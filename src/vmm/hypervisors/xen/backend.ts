import { Failure } from "../../../common/failure.ts";
import { isLinkTo } from "../../../devices/links.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import type { Device, DeviceKind } from "../../../model/device.ts";
import { type Finding, ok, warning } from "../../../model/finding.ts";
import type { Journal } from "../../../state/journal.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, VmRun } from "../../backend.ts";
import type { ProbeContext } from "../../probe.ts";
import { GuestPorts } from "../../shared/guest-ports.ts";
import { blockBus } from "./block.ts";
import { afresh, type Bus, type Domain, type Entry, findDomain } from "./domain.ts";
import { followEvents } from "./event-feed.ts";
import { pciBus } from "./pci.ts";
import { usbBus } from "./usb.ts";
import { UsedPorts } from "./used-ports.ts";

const BUSES = new Map<DeviceKind, Bus>([
  ["usb", usbBus],
  ["pci", pciBus],
  ["block", blockBus],
]);
const BACKENDS = ["qusb", "vusb", "pci"].map((name) => `/local/domain/0/backend/${name}`);
const WATCHED = ["@introduceDomain", "@releaseDomain", "/libxl", ...BACKENDS];
/** A port, disk or card that came or went, or a controller's state. The group is the domain's id. */
const DEVICE_CHANGE =
  /^\/(?:libxl|local\/domain\/0\/backend\/\w+)\/(\d+)\/(?:.*\/port\/\d+|.*vbd\/\d+|0\/num_devs|\d+\/state)$/;

export function openBackend(context: BackendContext): Backend {
  return new XenBackend(context);
}

class XenBackend implements Backend {
  private readonly name: string;
  /** The devices that we attached. Xen keeps no label, and the next device in the same place gets the same name. */
  private readonly placed: Journal<Device>;
  private readonly usedPorts: UsedPorts;
  private readonly guestPorts: GuestPorts;
  private readonly unfollow: () => void;
  private lastId?: number;

  constructor(private readonly context: BackendContext) {
    const { vm, log, openJournal, changed } = context;
    this.name = vm.domain ?? vm.name;
    this.placed = openJournal(`xen-${this.name}`);
    this.guestPorts = new GuestPorts(context);
    this.usedPorts = new UsedPorts(this.name, context);
    // The first two paths do not say which domain they are about, and fire once when the watch begins.
    this.unfollow = followEvents("xenstore-watch", WATCHED, log, {
      line: (path) => {
        if (path.startsWith("@") || Number(DEVICE_CHANGE.exec(path)?.[1]) === this.lastId) changed();
      },
      lost: changed,
    });
  }

  run(): VmRun | undefined {
    return this.lastId === undefined ? undefined : { id: String(this.lastId), owns: () => null };
  }

  list(present: readonly Device[]): Promise<Attachment[] | null> {
    return this.inDomain(async (domain) => {
      const lists = [...BUSES].map(async ([kind, bus]) =>
        (await bus.entries(domain)).map((entry) => this.attachmentOf(domain, kind, entry, present)),
      );
      const attachments = (await Promise.all(lists)).flat();
      const keys = attachments.map(({ handle }) => slotOf(domain, handle));
      const gone = this.placed.entries().flatMap(([key]) => (keys.includes(key) ? [] : key));
      const freed = this.usedPorts.except(keys);
      if (gone.length + freed.length > 0 && (await this.stillRuns(domain))) {
        for (const key of gone) this.placed.delete(key);
        for (const key of freed) this.usedPorts.mark(key, false);
      }
      return attachments.filter(({ ours, deviceId }) => ours || deviceId !== null);
    });
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    const bus = busFor(device.kind);
    const attachment = await this.inDomain(async (domain) => {
      if (domain.shutDown) throw new Failure("vm_not_ready", `the guest in Xen domain ${this.name} has shut down`);
      const { guestPorts, context } = this;
      const { handle, attach } = await bus.plan(domain, device, { ...options, vm: context.vm.name, guestPorts });
      // xl takes a number or a path, which an unplugged device passes on to the next one.
      requirePresent(device);
      this.placed.set(slotOf(domain, handle), device);
      this.usedPorts.mark(slotOf(domain, handle), true);
      await attach();
      const entry = await findEntry(bus, afresh(domain), handle);
      if (!entry || entry.lost)
        throw new Failure("vm_refused", `xl reported success, but ${this.name} does not have ${device.label}`);
      return this.attachmentOf(domain, device.kind, entry, [device]);
    });
    if (attachment) return attachment;
    throw new Failure("vm_down", `Xen domain ${this.name} is not running`);
  }

  async detach({ kind, handle, deviceId }: Attachment): Promise<void> {
    const bus = busFor(kind);
    await this.inDomain(async (domain) => {
      const key = slotOf(domain, handle);
      const entry = await findEntry(bus, domain, handle);
      await entry?.remove({ dead: deviceId === null, placed: this.placed.get(key) });
      if (entry && (await findEntry(bus, afresh(domain), handle))) {
        throw new Failure("vm_refused", `the guest in Xen domain ${this.name} has not let go of the device`);
      }
      if (domain.shutDown) return;
      this.placed.delete(key);
      this.usedPorts.mark(key, false);
    });
  }

  probe({ check, mayGetUsb }: ProbeContext): Promise<Finding[] | null> {
    return this.inDomain(async (domain) => {
      if (!mayGetUsb) return [];
      const { controllers } = await domain.hardware();
      const free = controllers.flatMap(({ ports }) => ports).filter((port) => port === "").length;
      const ports = ok(check, `free USB ports: ${free}; a controller is added when they run out`);
      if (controllers.every(({ connected }) => connected)) return [ports];
      return [
        ports,
        warning(check, "the guest does not use its paravirtual USB controller", "load xen-hcd in the guest"),
      ];
    });
  }

  close(): void {
    this.unfollow();
  }

  /** Null when the domain does not run, or ended during the work. */
  private async inDomain<T>(work: (domain: Domain) => Promise<T>): Promise<T | null> {
    const domain = await findDomain(this.name);
    this.lastId = domain?.id;
    if (!domain) return null;
    try {
      return await work(domain);
    } catch (error) {
      if ((await findDomain(this.name)) === null) return null;
      throw error;
    }
  }

  /** A rebooting domain loses its devices one by one, and its successor gets them all back. */
  private async stillRuns({ id }: Domain): Promise<boolean> {
    const now = await findDomain(this.name);
    return now?.id === id && !now.shutDown;
  }

  private attachmentOf(domain: Domain, kind: DeviceKind, entry: Entry, present: readonly Device[]): Attachment {
    const { handle, source, link, lost, pending, writable, fastest } = entry;
    const placed = this.placed.get(slotOf(domain, handle));
    const ours = placed !== undefined || link !== undefined || this.usedPorts.has(slotOf(domain, handle));
    const named = present.find((candidate) =>
      link ? isLinkTo(link, candidate) : candidate.kind === kind && busFor(kind).sourceOf(candidate) === source,
    );
    const device = placed ? present.find(({ id }) => id === placed.id) : named;
    if (lost) return { handle, kind, deviceId: null, ours };
    if (!device) return { handle, kind, deviceId: null, ours, ...(named && { leadsTo: named.label }) };
    const isSlowed = device.kind === "usb" && fastest !== undefined && device.speed > fastest;
    const { caveat = isSlowed && `its controller runs it at ${fastest} instead of ${device.speed} Mbit/s` } = entry;
    const facts = { ...(caveat && { caveat }), ...(pending && { pending }), ...(writable && { writable }) };
    return { handle, kind, deviceId: device.id, ours, ...facts };
  }
}

function busFor(kind: DeviceKind): Bus {
  const bus = BUSES.get(kind);
  if (bus) return bus;
  throw new Failure("unsupported", `Xen cannot take ${kind} devices`);
}

function slotOf({ uuid }: Domain, handle: string): string {
  return `${uuid} ${handle}`;
}

async function findEntry(bus: Bus, domain: Domain, handle: string): Promise<Entry | undefined> {
  return (await bus.entries(domain)).find((entry) => entry.handle === handle);
}
