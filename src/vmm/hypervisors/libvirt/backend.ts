import { now } from "../../../common/clock.ts";
import { Failure, messageOf } from "../../../common/failure.ts";
import { within } from "../../../common/wait.ts";
import { isLink, isLinkTo } from "../../../devices/links.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import type { Device } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
import type { UsbStreams } from "../../../model/usb-stream.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions, VmRun, Vsock } from "../../backend.ts";
import type { ProbeContext } from "../../probe.ts";
import { GuestPorts } from "../../shared/guest-ports.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { isStillPlugged, requireUngrabbed, retirement } from "../../shared/input-linux.ts";
import { choosePort, placeOf, slowPortCaveat } from "../../shared/port-choice.ts";
import { ALIAS_PREFIX, aliasOf, deviceXml, isAliasOf } from "./device-xml.ts";
import { Domain } from "./domain.ts";
import type { Entry, LiveDomain } from "./domain-xml.ts";
import { ADD_USB, probe, usbPortsOf } from "./probe.ts";
import { hasOpen, removeNode, runOfDomain } from "./qemu-process.ts";
import { libvirtStreams } from "./streams.ts";
import { tooOldFor } from "./versions.ts";

const RELEASE_TIMEOUT_MS = 10_000;

export function openBackend(context: BackendContext): Backend {
  return new LibvirtBackend(context);
}

class LibvirtBackend implements Backend {
  readonly streams: UsbStreams;
  private readonly name: string;
  private readonly domain: Domain;
  private readonly guestPorts: GuestPorts;
  /** Ends the wait of a `detach`. */
  private wake?: () => void;
  /** The handles of entries that the guest was asked for and has not given up. */
  private readonly leaving = new Set<string>();
  /** The handles of our input-linux entries. A retired one has lost its device, and stays until the domain stops. */
  private inputObjects: string[] = [];
  private readonly retired = new Set<string>();

  constructor(private readonly context: BackendContext) {
    this.domain = new Domain(context.vm, () => {
      this.wake?.();
      context.changed();
    });
    this.name = this.domain.name;
    this.streams = libvirtStreams(this.domain);
    this.guestPorts = new GuestPorts(context);
  }

  run(): VmRun | undefined {
    return this.domain.live ? runOfDomain(this.domain.live) : undefined;
  }

  async list(present: readonly Device[]): Promise<Attachment[] | null> {
    const domain = await this.domain.inspect();
    if (!domain) this.retired.clear();
    this.inputObjects = domain?.entries.filter((entry) => entry.inputLinux && isOurs(entry)).map(handleOf) ?? [];
    const attachments = domain && this.attachmentsOf(domain, present);
    for (const left of this.leaving) if (!attachments?.some(({ handle }) => handle === left)) this.leaving.delete(left);
    return attachments?.filter(({ ours, deviceId }) => ours || deviceId !== null) ?? null;
  }

  checkAttach(devices: readonly Device[]): void {
    const ports = usbPortsOf(this.domain.live?.devices ?? []);
    for (const device of devices) {
      if (device.kind === "usb" && ports.length > 0) choosePort(device, ports, ADD_USB).holder = device.id;
    }
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    // Each event brings a new reading, so a USB device need not wait for one.
    const before = (device.kind === "usb" && this.domain.live) || (await this.domain.inspectRunning());
    const ports = usbPortsOf(before.devices);
    const port =
      device.kind === "usb" && ports.length > 0 ? choosePort(device, ports, ADD_USB, this.guestPorts) : undefined;
    // libvirt takes a number or a path, which an unplugged device passes on to the next one.
    requirePresent(device);
    if (device.kind === "evdev" && options.inputLinux) requireUngrabbed(device);
    this.leaving.delete(aliasOf(device));
    const outcome = await this.domain.attach(deviceXml(device, this.context.vm.name, options, before, port));
    const domain = this.domain.requireRunning(outcome.domain);
    const entry = domain.entries.find(({ alias }) => alias === aliasOf(device));
    const tooOld = !entry && tooOldFor(options, await this.domain.connection.version());
    if (tooOld) throw new Failure("unsupported", tooOld);
    if (!entry) throw this.domain.refusal(`take ${device.label}`, outcome.complaint);
    if (port && device.kind === "usb") this.guestPorts.note(device, placeOf(port));
    if (entry.inputLinux) this.inputObjects.push(entry.alias);
    const attachment = attachmentOf(domain, entry, [device]);
    this.limitAccess(domain, attachment);
    if (attachment.deviceId === null)
      throw new Failure("vm_refused", `libvirt did not find ${device.label} on the host`);
    return attachment;
  }

  async detach({ handle, ours, kind }: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    if (this.inputObjects.includes(handle) && !isStillPlugged(handle)) return this.retire(handle);
    const find = (domain: LiveDomain | null): Entry | undefined =>
      domain?.entries.find((entry) => handleOf(entry) === handle);
    let alias = handle;
    if (!ours) {
      // libvirt's own aliases, such as hostdev0, pass from one device to another.
      const domain = await this.domain.inspect();
      const entry = find(domain);
      if (!domain || !entry || (entry.inputLinux && !this.isSafeToDelete(domain, entry))) return;
      // Whichever alias a detach names, libvirt removes the first evdev entry, unless the named one has an address.
      if (entry.inputLinux && entry !== domain.entries.find(({ inputLinux }) => inputLinux)) {
        return this.askQemu(`remove ${entry.alias}`, "object-del", { id: entry.alias });
      }
      alias = entry.alias;
    }

    const event = this.nextEvent();
    const { domain, complaint } = await this.domain.detach(alias);
    const left = find(domain);
    // The entry of an unplugged disk may be gone before any `list` has seen it dead.
    if (domain && (!left || nodeOf(left) === null)) this.limitAccess(domain, { handle, ours, kind, deviceId: null });
    if (!left) return;
    if (complaint && !/already in the process of unplug/.test(complaint)) {
      throw this.domain.refusal(`remove ${alias}`, complaint);
    }

    // Waiting holds up all else for this VM, so a guest gets the wait only once. An event announces a late release.
    if (waitForGuest && !this.leaving.has(handle) && (await this.awaitRelease(find, event))) return;
    this.leaving.add(handle);
    throw new Failure(
      "vm_refused",
      `the guest in domain ${this.name} has not let go of the device; it must be running and support PCI hot-unplug`,
    );
  }

  async vsock(): Promise<Vsock> {
    return { cid: (await this.domain.inspectRunning()).cid };
  }

  async probe(context: ProbeContext): Promise<Finding[]> {
    return probe(context, (await this.domain.inspectRunning()).devices);
  }

  close(): void {
    this.domain.close();
  }

  private attachmentsOf(domain: LiveDomain, present: readonly Device[]): Attachment[] {
    const pairs = domain.entries.map((entry) => ({ entry, attachment: attachmentOf(domain, entry, present) }));
    return pairs.flatMap(({ entry, attachment }) => {
      this.limitAccess(domain, attachment);
      if (attachment.ours) return this.retired.has(entry.alias) ? [] : attachment;
      // The path of an input device's entry, such as a by-id link, leads to the next plug too, which QEMU never opens.
      const device = present.find(({ id }) => id === attachment.deviceId);
      if (device?.kind !== "evdev") return attachment;
      const isOursNow = domain.entries.some(({ alias }) => alias === aliasOf(device));
      return isOursNow || hasOpen(domain, device.node) === false ? [] : attachment;
    });
  }

  /** QEMU opens an input device only once. It opens a disk again when it is saved, so that node stays until the unplug. */
  private limitAccess(domain: LiveDomain, { handle: alias, ours, kind, deviceId }: Attachment): void {
    if (!ours || !(kind === "evdev" || (kind === "block" && deviceId === null))) return;
    const disks = domain.entries.filter((other) => other.alias !== alias && other.kind === "block");
    try {
      removeNode(domain, { alias, kind }, disks.map(nodeOf));
    } catch (error) {
      this.context.log.warn(`Domain ${this.name} may keep access to the node of ${alias}: ${messageOf(error)}`);
    }
  }

  /** For somebody else's input-linux object. False if it has lost its device, and throws if that cannot be told. */
  private isSafeToDelete(domain: LiveDomain, entry: Entry): boolean {
    const node = nodeOf(entry);
    const isOpen = node !== null && hasOpen(domain, node);
    const isAlone = domain.entries.every((other) => other === entry || nodeOf(other) !== node);
    if (isOpen === false || (isOpen && isAlone)) return isOpen;
    const why = `it may be a dead entry, whose removal would close another file of QEMU's; stop the domain instead`;
    throw new Failure("unsupported", `${entry.alias} stays in domain ${this.name}, as ${why}`);
  }

  /** libvirt names the object after the entry's alias. */
  private async retire(alias: string): Promise<void> {
    await this.askQemu(`switch off ${alias}`, "qom-set", retirement(alias));
    this.retired.add(alias);
  }

  private async askQemu(action: string, execute: string, args: object): Promise<void> {
    const { domain, complaint } = await this.domain.askQemu(execute, args);
    if (domain && complaint) throw this.domain.refusal(action, complaint);
  }

  /** Looks for the entry after each event, of which `first` is the earliest. False when the time ran out. */
  private async awaitRelease(find: (domain: LiveDomain | null) => unknown, first: Promise<void>): Promise<boolean> {
    const deadline = now() + RELEASE_TIMEOUT_MS;
    for (let event = first; now() < deadline; ) {
      await within(event, deadline - now());
      event = this.nextEvent();
      if (!find(await this.domain.inspect())) return true;
    }
    return false;
  }

  private nextEvent(): Promise<void> {
    return new Promise((resolve) => {
      this.wake = resolve;
    });
  }
}

function isOurs({ alias }: Entry): boolean {
  return alias.startsWith(ALIAS_PREFIX);
}

function nodeOf({ source }: Entry): string | null {
  return source && nodeBehind(source);
}

function handleOf(entry: Entry): string {
  return isOurs(entry) ? entry.alias : `${entry.alias} ${entry.source}`;
}

/** An entry of ours must match by alias too: a newer device may have got the number or node of an unplugged one. */
function attachmentOf(domain: LiveDomain, entry: Entry, present: readonly Device[]): Attachment {
  const ours = isOurs(entry);
  const attachment: Attachment = { handle: handleOf(entry), kind: entry.kind, deviceId: null, ours };
  const { source } = entry;
  // When the domain was restored, the hook found no device for this entry, and gave it a placeholder.
  if (source === null || (ours && entry.alias.endsWith("-gone"))) return attachment;
  const resolved = isLink(source) ? null : (nodeBehind(source) ?? source);
  const device = present.find((each) => (resolved === null ? isLinkTo(source, each) : sourceOf(each) === resolved));
  if (!device) return attachment;
  if (ours && !isAliasOf(entry.alias, device)) return { ...attachment, leadsTo: device.label };
  const caveat = device.kind === "usb" && slowPortCaveat(device, entry.alias, usbPortsOf(domain.devices), ADD_USB);
  return { ...attachment, deviceId: device.id, ...(entry.writable && { writable: true }), ...(caveat && { caveat }) };
}

function sourceOf(device: Device): string {
  if (device.kind === "usb") return `${device.bus}:${device.devnum}`;
  return device.kind === "pci" ? device.address : device.node;
}
