import { Failure } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import { revokeLinks } from "../../../devices/links.ts";
import { closeWhenOpen } from "../../../devices/nodes.ts";
import { readAttribute } from "../../../linux/sysfs.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
import type { UsbStreams } from "../../../model/usb-stream.ts";
import type {
  Attachment,
  AttachOptions,
  AttachRequest,
  Backend,
  BackendContext,
  DetachOptions,
  VmRun,
  Vsock,
} from "../../backend.ts";
import { type ProbeContext, pciSlotsFinding } from "../../probe.ts";
import { Monitor } from "../../qmp/monitor.ts";
import { type Entry, pathOf, readEntries } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { refusalOfProxmoxVm } from "../../shared/address.ts";
import { unless } from "../../shared/failures.ts";
import { GuestPorts } from "../../shared/guest-ports.ts";
import { SILENT_CHANGE_MS } from "../../shared/vmm-watch.ts";
import { AttachmentReader } from "./attachments.ts";
import { attachBlock, nodeNameFor, openBlockNode, removeDisk, removeLeftoverDisks } from "./block.ts";
import { removeEntry } from "./entries.ts";
import { removeLeftoverSets } from "./fd-sets.ts";
import { addInputObject, isInputObject, removeInputObject } from "./input-objects.ts";
import { ADD_ROOT_PORT, attachEvdev, attachPci, openBuses } from "./pci.ts";
import { qemuStreams } from "./streams.ts";
import { attachUsb, openUsbNode } from "./usb.ts";
import { UsbPorts } from "./usb-ports.ts";

const TIMEOUTS = {
  greetingMs: 3_000,
  replyMs: 10_000,
  /** For the guest to give up a PCI device. Linux waits 5 s by itself on a native PCIe slot. */
  releaseMs: 10_000,
  /** The same, when it is asked again. */
  repeatMs: 250,
  /** Between checks on a guest that has not released a device. */
  recheckMs: 2_000,
  silentChangeMs: SILENT_CHANGE_MS,
};

/** What is known about one run of QEMU. */
interface RunCache {
  usbPorts?: UsbPorts;
  /** Nothing of ours is left over from a call that failed, or from an earlier daemon. */
  leftoversRemoved?: boolean;
  /** The handles of devices that the guest was asked to release, and has not. */
  awaitingRelease: Set<string>;
  /** Its cards and disks, as last seen. */
  held: readonly Attachment[];
}

export function openBackend(context: BackendContext, timeouts: Partial<typeof TIMEOUTS> = {}): Backend {
  return new QemuBackend(context, { ...TIMEOUTS, ...timeouts });
}

class QemuBackend implements Backend {
  /** QEMU reports a reboot only to a client that stays connected, which the daemon does not. */
  readonly rebootsUnnoticed = true;
  readonly streams: UsbStreams;
  private readonly monitor: Monitor;
  private readonly guestPorts: GuestPorts;
  private readonly cache = new WeakMap<VmRun, RunCache>();
  private readonly recheck = new Timer();

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: typeof TIMEOUTS,
  ) {
    this.guestPorts = new GuestPorts(context);
    this.monitor = new Monitor(context, timeouts);
    this.streams = qemuStreams(this.monitor, this.recheck, context.changed);
  }

  run(): VmRun | undefined {
    return this.monitor.watch.run;
  }

  list(present: readonly Device[]): Promise<Attachment[] | null> {
    return this.use(async (qmp, cache, pid) => {
      const entries = await readEntries(qmp);
      if (!cache.usbPorts?.describes(entries)) {
        cache.leftoversRemoved = false;
        cache.usbPorts = await UsbPorts.read(qmp, entries);
      }
      if (!cache.leftoversRemoved) await Promise.all([removeLeftoverSets(qmp), removeLeftoverDisks(qmp, entries)]);
      cache.leftoversRemoved = true;
      for (const handle of cache.awaitingRelease) if (!hasHandle(entries, handle)) cache.awaitingRelease.delete(handle);
      const attachments = await new AttachmentReader(qmp, pid, present).readAll(entries);
      this.watchForEject(cache, attachments);
      return attachments.map((attachment) => {
        const device = present.find(({ id }) => id === attachment.deviceId);
        const caveat = device?.kind === "usb" && cache.usbPorts?.caveat(attachment.handle, device);
        return caveat ? { ...attachment, caveat } : attachment;
      });
    }).catch(unless("vm_down"));
  }

  checkAttach(devices: readonly Device[]): void {
    const run = this.run();
    if (run) this.cache.get(run)?.usbPorts?.requireRoomFor(devices.filter((device) => device.kind === "usb"));
  }

  attach(device: Device, options: AttachOptions): Promise<Attachment> {
    revokeLinks(device, this.context.vm.name);
    switch (device.kind) {
      case "usb":
        return this.attachUsbBatch([{ device, options }]).then(([outcome]) => {
          if (outcome instanceof Failure) throw outcome;
          return outcome as Attachment;
        });
      case "block": {
        const opening = openBlockNode(device, options);
        return this.withNodes([opening], async (qmp, cache) => {
          // Anybody may remove the device again, and would leave its disk behind.
          cache.leftoversRemoved = false;
          return this.added(cache, await attachBlock(qmp, device, options, await opening));
        });
      }
      case "pci":
        return this.use(async (qmp, cache) => this.added(cache, await attachPci(qmp, device, options)));
      case "evdev":
        return this.use((qmp) =>
          options.inputLinux ? addInputObject(qmp, device, options.inputLinux.grabToggle) : attachEvdev(qmp, device),
        );
    }
  }

  attachUsbBatch(requests: readonly AttachRequest<UsbDevice>[]): Promise<(Attachment | Failure)[]> {
    const { guestPorts } = this;
    const batch = requests.map((request) => ({ ...request, guestPorts, opening: openUsbNode(request.device) }));
    const openings = batch.map(({ opening }) => opening);
    return this.withNodes(openings, async (qmp, cache) => {
      const outcomes = await attachUsb(qmp, cache, batch);
      const failures = outcomes.filter((outcome) => outcome instanceof Failure);
      const noAnswer = failures.find(({ code }) => code === "vm_unresponsive");
      if (noAnswer) throw noAnswer;
      if (failures.length > 0) cache.leftoversRemoved = false;
      return outcomes;
    });
  }

  async detach(attachment: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    const { handle } = attachment;
    await this.use(async (qmp, cache) => {
      if (isInputObject(attachment)) return removeInputObject(qmp, attachment);
      // Waiting keeps the socket from its other users, so a guest gets the long wait only once.
      const waitMs =
        waitForGuest && !cache.awaitingRelease.has(handle) ? this.timeouts.releaseMs : this.timeouts.repeatMs;
      if (!(await removeEntry(qmp, attachment, waitMs))) {
        cache.awaitingRelease.add(handle);
        this.watchForEject(cache, cache.held);
        throw new Failure(
          "vm_refused",
          "the guest has not let go of the device; it leaves when the guest does so, or when the VM stops",
        );
      }
      cache.awaitingRelease.delete(handle);
      cache.usbPorts?.removed(handle);
      const rest = cache.held.filter((other) => other.handle !== handle);
      this.watchForEject(cache, rest);
      if (attachment.kind === "block") await removeDisk(qmp, nodeNameFor(handle));
    }).catch(unless("vm_down"));
  }

  vsock(): Promise<Vsock> {
    return this.use(async (qmp) => {
      const device = (await readEntries(qmp)).find(({ driver }) => driver.startsWith("vhost-vsock"));
      return device ? { cid: Number(await qmp.property(pathOf(device.handle), "guest-cid")) } : {};
    });
  }

  probe(context: ProbeContext): Promise<Finding[]> {
    return this.use(async (qmp) => [
      ...(context.mayGetUsb ? (await UsbPorts.read(qmp)).probe(context) : []),
      ...(context.needsPciSlots ? [pciSlotsFinding(context, (await openBuses(qmp)).length, ADD_ROOT_PORT)] : []),
    ]);
  }

  close(): void {
    this.recheck.close();
    this.monitor.close();
  }

  private use<T>(work: (qmp: Qmp, cache: RunCache, pid: number) => Promise<T>): Promise<T> {
    return this.monitor.use((qmp, run) => {
      // The config's check sees only Proxmox's own socket, and not a second one or a link.
      const refusal = !this.cache.has(run) && refusalOfProxmoxVm(readAttribute(`/proc/${run.pid}`, "cmdline") ?? "");
      if (refusal) throw new Failure("unsupported", refusal);
      const cache = this.cache.get(run) ?? { awaitingRelease: new Set(), held: [] };
      this.cache.set(run, cache);
      return work(qmp, cache, run.pid ?? 0).catch((error: unknown) => {
        cache.leftoversRemoved = false;
        throw error;
      });
    });
  }

  /** The nodes are opened while QEMU is being greeted, so that neither waits for the other. */
  private withNodes<T>(
    openings: Promise<number | null>[],
    work: (qmp: Qmp, cache: RunCache) => Promise<T>,
  ): Promise<T> {
    for (const opening of openings) opening.catch(() => {});
    return this.use(work).finally(() => {
      for (const opening of openings) closeWhenOpen(opening);
    });
  }

  private added(cache: RunCache, attachment: Attachment): Attachment {
    this.watchForEject(cache, [...cache.held, attachment]);
    return attachment;
  }

  /**
   * QEMU announces an eject only to a client that is connected. The host's kernel shows one for a single card, whose
   * group is closed then, but not for one card of several, nor for a disk.
   */
  private watchForEject(cache: RunCache, attachments: readonly Attachment[]): void {
    const { awaitingRelease } = cache;
    cache.held = attachments.filter(({ kind, ours }) => kind === "pci" || (kind === "block" && ours));
    const isSingleCard = cache.held.length === 1 && cache.held[0]?.kind === "pci";
    const handles = [...awaitingRelease, ...(isSingleCard ? [] : cache.held.map(({ handle }) => handle))];
    const areAllThere = (): Promise<boolean> =>
      this.use(readEntries).then(
        (entries) => handles.every((handle) => hasHandle(entries, handle)),
        ({ code }: Failure) => code !== "vm_down",
      );
    const { recheckMs, silentChangeMs } = this.timeouts;
    if (handles.length === 0) this.recheck.clear();
    else this.recheck.poll(awaitingRelease.size > 0 ? recheckMs : silentChangeMs, areAllThere, this.context.changed);
  }
}

function hasHandle(entries: readonly Entry[], handle: string): boolean {
  return entries.some((entry) => entry.handle === handle);
}
