import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Failure, messageOf } from "../../../common/failure.ts";
import type { HandoverName } from "../../../devices/host.ts";
import { isLink, isLinkTo, NAMED_BY_NODE } from "../../../devices/links.ts";
import { requirePresent } from "../../../devices/presence.ts";
import type { Device, DeviceKind } from "../../../model/device.ts";
import { KINDS } from "../../../model/kinds.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions } from "../../backend.ts";
import type { VmRun } from "../../run.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { isStillPlugged, retirement } from "../../shared/input-linux.ts";
import { ALIAS_PREFIX, aliasOf, deviceXml } from "./device-xml.ts";
import type { Entry, LiveDomain } from "./domain-xml.ts";
import { watchEvents } from "./events.ts";
import { refusal } from "./refusal.ts";
import { runOfDomain } from "./run.ts";
import { Virsh } from "./virsh.ts";

const RELEASE_TIMEOUT_MS = 10_000;
/** A reboot changes nothing here, but the guest loses what it had by USB/IP. */
const RELEVANT_EVENTS = ["lifecycle", "reboot", "device-added", "device-removed", "device-removal-failed"];

export function openBackend(context: BackendContext): Backend {
  return new LibvirtBackend(context);
}

class LibvirtBackend implements Backend {
  private readonly name: string;
  private readonly virsh: Virsh;
  private readonly unfollow: () => void;
  /** Ends the wait of a `detach`. */
  private wake?: () => void;
  /** The handles of entries that the guest was asked for and has not given up. */
  private readonly leaving = new Set<string>();
  /** By handle: our input-linux entries. A retired one has lost its device, and stays until the domain stops. */
  private readonly inputObjects = new Map<string, "active" | "retired">();
  private listedRun: VmRun | undefined;

  constructor(private readonly context: BackendContext) {
    const { vm, log } = context;
    this.name = vm.domain ?? vm.name;
    this.virsh = new Virsh(this.name, vm.uri);
    const changed = (): void => {
      this.wake?.();
      context.changed();
    };
    const lineStarts = RELEVANT_EVENTS.map((event) => `event '${event}' for domain '${this.name}'`);
    this.unfollow = watchEvents(vm.uri, lineStarts, log, changed);
  }

  handover(kind: DeviceKind): HandoverName {
    return KINDS[kind].handover;
  }

  run(): VmRun | undefined {
    return this.listedRun;
  }

  async list(present: readonly Device[]): Promise<Attachment[] | null> {
    const { domain } = await this.virsh.inspect();
    this.listedRun = domain ? runOfDomain(domain) : undefined;
    if (!domain) this.inputObjects.clear();
    for (const entry of domain?.entries ?? []) this.noteInputObject(entry);
    const attachments = domain?.entries
      .filter(({ alias }) => this.inputObjects.get(alias) !== "retired")
      .map((entry) => attachmentOf(entry, present));
    for (const left of this.leaving) if (!attachments?.some(({ handle }) => handle === left)) this.leaving.delete(left);
    return attachments?.filter(({ ours, deviceId }) => ours || deviceId !== null) ?? null;
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    const diskTargets = device.kind === "block" ? this.running((await this.virsh.inspect()).domain).diskTargets : [];
    // libvirt takes a number or a path, which an unplugged device passes on to the next one.
    requirePresent(device);
    this.leaving.delete(aliasOf(device));
    const file = this.writeRequest(deviceXml(device, this.context.vm.name, options, diskTargets));
    const { domain, complaint } = await this.virsh
      .inspect("attach-device", "--live", `--file=${file}`)
      .finally(() => rmSync(file, { force: true }));
    const entry = this.running(domain).entries.find(({ alias }) => alias === aliasOf(device));
    if (!entry) throw refusal(this.name, `take ${device.label}`, complaint);
    this.noteInputObject(entry);
    const attachment = attachmentOf(entry, [device]);
    if (attachment.deviceId === null)
      throw new Failure("vm_refused", `libvirt did not find ${device.label} on the host`);
    return attachment;
  }

  async detach({ handle, ours }: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    if (this.inputObjects.has(handle) && !isStillPlugged(handle)) return this.retire(handle);
    const find = (domain: LiveDomain | null): Entry | undefined =>
      domain?.entries.find((entry) => handleOf(entry) === handle);
    // libvirt's own aliases, such as hostdev0, pass from one device to another.
    const alias = ours ? handle : find((await this.virsh.inspect()).domain)?.alias;
    if (alias === undefined) return;

    const event = this.nextEvent();
    const { domain, complaint } = await this.virsh.inspect("detach-device-alias", "--live", `--alias=${alias}`);
    if (!find(domain)) return;
    if (complaint && !/already in the process of unplug/.test(complaint)) {
      throw refusal(this.name, `remove ${alias}`, complaint);
    }

    // Waiting holds up all else for this VM, so a guest gets the wait only once. An event announces a late release.
    if (waitForGuest && !this.leaving.has(handle) && (await this.awaitRelease(find, event))) return;
    this.leaving.add(handle);
    throw new Failure(
      "vm_refused",
      `the guest in domain ${this.name} has not let go of the device; it must be running and support PCI hot-unplug`,
    );
  }

  close(): void {
    this.unfollow();
  }

  private noteInputObject(entry: Entry): void {
    if (entry.inputLinux && isOurs(entry) && !this.inputObjects.has(entry.alias))
      this.inputObjects.set(entry.alias, "active");
  }

  /** libvirt names the object after the entry's alias. */
  private async retire(alias: string): Promise<void> {
    const command = JSON.stringify({ execute: "qom-set", arguments: retirement(alias) });
    const { domain, complaint } = await this.virsh.inspect("qemu-monitor-command", `--cmd=${command}`);
    if (domain && complaint) throw refusal(this.name, `switch off ${alias}`, complaint);
    this.inputObjects.set(alias, "retired");
  }

  /** Looks for the entry after each event, of which `first` is the earliest. False when the time ran out. */
  private async awaitRelease(find: (domain: LiveDomain | null) => unknown, first: Promise<void>): Promise<boolean> {
    let late = false;
    const timer = setTimeout(() => {
      late = true;
      this.wake?.();
    }, RELEASE_TIMEOUT_MS);
    try {
      for (let event = first; !late; ) {
        await event;
        event = this.nextEvent();
        if (!find((await this.virsh.inspect()).domain)) return true;
      }
      return false;
    } finally {
      clearTimeout(timer);
    }
  }

  private nextEvent(): Promise<void> {
    return new Promise((resolve) => {
      this.wake = resolve;
    });
  }

  private running(domain: LiveDomain | null): LiveDomain {
    if (domain) return domain;
    throw new Failure("vm_down", `libvirt domain ${this.name} is not running`);
  }

  /** virsh reads a device only from a file, and cannot open the socket that Node gives it as standard input. */
  private writeRequest(xml: string): string {
    const { general, vm } = this.context;
    const path = join(general.runtimeDir, `libvirt-${encodeURIComponent(vm.name)}.xml`);
    try {
      mkdirSync(general.runtimeDir, { recursive: true, mode: 0o700 });
      writeFileSync(path, xml, { mode: 0o600 });
    } catch (error) {
      throw new Failure("state_error", `cannot write ${path}: ${messageOf(error)}`);
    }
    return path;
  }
}

function isOurs({ alias }: Entry): boolean {
  return alias.startsWith(ALIAS_PREFIX);
}

function handleOf(entry: Entry): string {
  return isOurs(entry) ? entry.alias : `${entry.alias} ${entry.source}`;
}

/** An entry of ours must match by alias too: a newer device may have got the number or node of an unplugged one. */
function attachmentOf(entry: Entry, present: readonly Device[]): Attachment {
  const ours = isOurs(entry);
  const attachment: Attachment = { handle: handleOf(entry), kind: entry.kind, deviceId: null, ours };
  const { source } = entry;
  if (source === null) return attachment;
  const live = ({ id }: Device): Attachment => ({
    ...attachment,
    deviceId: id,
    ...(entry.writable && { writable: true }),
  });
  if (isLink(source)) {
    const linked = present.find((each) => isLinkTo(source, each));
    return linked ? live(linked) : attachment;
  }
  const resolved = nodeBehind(source);
  const device = present.find((candidate) => sourceOf(candidate) === resolved);
  if (!device) return attachment;
  if (ours && aliasOf(device) !== entry.alias) return { ...attachment, leadsTo: device.label };
  const isNamedByNode = ours && source.startsWith("/dev/");
  return { ...live(device), ...(isNamedByNode && { caveat: NAMED_BY_NODE }) };
}

function sourceOf(device: Device): string {
  if (device.kind === "usb") return `${device.bus}:${device.devnum}`;
  return device.kind === "pci" ? device.address : device.node;
}
