import { Failure } from "../../../common/failure.ts";
import { revokeLinks } from "../../../devices/links.ts";
import { closeWhenOpen } from "../../../devices/nodes.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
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
import type { ProbeContext } from "../../probe.ts";
import { Monitor } from "../../qmp/monitor.ts";
import type { Qmp, QmpTimeouts } from "../../qmp/qmp.ts";
import { GuestPorts } from "../../shared/guest-ports.ts";
import { readAttachments } from "./attachments.ts";
import { attachBlock, openBlockNode, removeDisk, removeLeftoverDisks } from "./block.ts";
import { type Entry, pathOf, readEntries } from "./entries.ts";
import { removeLeftoverSets } from "./fd-sets.ts";
import { addInputObject, isInputObject, removeInputObject } from "./input-objects.ts";
import { attachEvdev, attachPci } from "./pci.ts";
import { removeEntry } from "./removal.ts";
import { attachUsb, openUsbNode } from "./usb.ts";
import { UsbPorts } from "./usb-ports.ts";

export interface Timeouts extends QmpTimeouts {
  /** For the guest to give up a PCI device. Linux waits 5 s by itself on a native PCIe slot. */
  releaseMs: number;
  /** The same, when it is asked again. */
  repeatMs: number;
  /** Between checks on a guest that has not released a device. */
  recheckMs: number;
}

const TIMEOUTS: Timeouts = { greetingMs: 3_000, replyMs: 10_000, releaseMs: 10_000, repeatMs: 250, recheckMs: 2_000 };

/** What is known about one run of QEMU. */
interface RunCache {
  usbPorts?: UsbPorts;
  /** Nothing of ours is left over from a call that failed, or from an earlier daemon. */
  leftoversRemoved?: boolean;
}

export function openBackend(context: BackendContext, timeouts: Partial<Timeouts> = {}): Backend {
  return new QemuBackend(context, { ...TIMEOUTS, ...timeouts });
}

class QemuBackend implements Backend {
  /** QEMU reports a reboot only to a client that stays connected, which the daemon does not. */
  readonly rebootsUnnoticed = true;
  private readonly monitor: Monitor;
  private readonly guestPorts: GuestPorts;
  private readonly cache = new WeakMap<VmRun, RunCache>();
  /** The handles of devices that the guest was asked to release, and has not. */
  private readonly awaitingRelease = new Set<string>();
  private recheck: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: Timeouts,
  ) {
    this.guestPorts = new GuestPorts(context);
    this.monitor = new Monitor(context, timeouts);
  }

  run(): VmRun | undefined {
    return this.monitor.watch.run;
  }

  list(present: readonly Device[]): Promise<Attachment[] | null> {
    return this.unlessDown(async (qmp, cache, pid) => {
      const entries = await readEntries(qmp);
      if (!cache.usbPorts?.describes(entries)) {
        cache.leftoversRemoved = false;
        cache.usbPorts = await UsbPorts.read(qmp, entries);
      }
      if (!cache.leftoversRemoved) await Promise.all([removeLeftoverSets(qmp), removeLeftoverDisks(qmp, entries)]);
      cache.leftoversRemoved = true;
      this.forgetReleased(entries);
      return (await readAttachments(qmp, pid, entries, present)).map((attachment) => {
        const device = present.find(({ id }) => id === attachment.deviceId);
        const caveat = device?.kind === "usb" && cache.usbPorts?.caveat(attachment.handle, device);
        return caveat ? { ...attachment, caveat } : attachment;
      });
    });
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
          return attachBlock(qmp, device, options, await opening);
        });
      }
      case "pci":
        return this.use((qmp) => attachPci(qmp, device, options));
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
    await this.unlessDown(async (qmp, cache) => {
      if (isInputObject(attachment)) return removeInputObject(qmp, attachment);
      // Waiting keeps the socket from its other users, so a guest gets the long wait only once.
      const waitMs =
        waitForGuest && !this.awaitingRelease.has(handle) ? this.timeouts.releaseMs : this.timeouts.repeatMs;
      if (!(await removeEntry(qmp, attachment, waitMs))) {
        this.awaitingRelease.add(handle);
        this.recheckLater();
        throw new Failure(
          "vm_refused",
          "the guest has not let go of the device; it leaves when the guest does so, or when the VM stops",
        );
      }
      this.awaitingRelease.delete(handle);
      cache.usbPorts?.removed(handle);
      if (attachment.kind === "block") await removeDisk(qmp, handle);
    });
  }

  vsock(): Promise<Vsock> {
    return this.use(async (qmp) => {
      const device = (await readEntries(qmp)).find(({ driver }) => driver.startsWith("vhost-vsock"));
      return device ? { cid: Number(await qmp.property(pathOf(device.handle), "guest-cid")) } : {};
    });
  }

  async probe(context: ProbeContext): Promise<Finding[]> {
    const { probe } = await import("./probe.ts");
    return this.use((qmp) => probe(context, qmp));
  }

  close(): void {
    this.awaitingRelease.clear();
    clearTimeout(this.recheck);
    this.monitor.close();
  }

  private use<T>(work: (qmp: Qmp, cache: RunCache, pid: number) => Promise<T>): Promise<T> {
    return this.monitor.use((qmp, run) => {
      const cache = this.cache.get(run) ?? {};
      this.cache.set(run, cache);
      return work(qmp, cache, run.pid ?? 0).catch((error: unknown) => {
        cache.leftoversRemoved = false;
        throw error;
      });
    });
  }

  private unlessDown<T>(work: (qmp: Qmp, cache: RunCache, pid: number) => Promise<T>): Promise<T | null> {
    return this.use(work).catch((failure: Failure) => {
      if (failure.code !== "vm_down") throw failure;
      this.awaitingRelease.clear();
      return null;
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

  /** QEMU announces a late release only to a client that is connected, so this is the one thing that is polled. */
  private recheckLater(): void {
    clearTimeout(this.recheck);
    if (this.awaitingRelease.size === 0) return;
    this.recheck = setTimeout(async () => {
      const entries = await this.unlessDown(readEntries).catch(() => null);
      if (entries && this.forgetReleased(entries)) this.context.changed();
      this.recheckLater();
    }, this.timeouts.recheckMs);
  }

  /** True when the guest has given up a device since the last check. */
  private forgetReleased(entries: readonly Entry[]): boolean {
    const left = [...this.awaitingRelease].filter((handle) => entries.every((entry) => entry.handle !== handle));
    for (const handle of left) this.awaitingRelease.delete(handle);
    return left.length > 0;
  }
}
