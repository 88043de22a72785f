import { Failure } from "../../common/failure.ts";
import type { HandoverName } from "../../devices/host.ts";
import { revokeLinks } from "../../devices/links.ts";
import type { Device, DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions } from "../backend.ts";
import type { VmRun } from "../run.ts";
import { readAttachments } from "./attachments.ts";
import { attachBlock, openBlockNode, removeDisk, removeLeftoverDisks } from "./block.ts";
import { closeWhenOpen, removeLeftoverSets } from "./descriptors.ts";
import { type Entry, readEntries } from "./entries.ts";
import { Monitor, type QemuProcess } from "./monitor.ts";
import { attachEvdev, attachPci } from "./pci.ts";
import type { Qmp, QmpTimeouts } from "./qmp.ts";
import { removeEntry } from "./removal.ts";
import { attachUsb, openUsbNode } from "./usb.ts";
import { UsbPorts } from "./usb-ports.ts";

export interface Timeouts extends QmpTimeouts {
  /** For the guest to give up a PCI device. Linux waits 5 s by itself on a native PCIe slot. */
  releaseMs: number;
  /** The same, when it is asked again. */
  repeatMs: number;
  /** Between looks at a guest that has not let go. */
  recheckMs: number;
}

const TIMEOUTS: Timeouts = { greetingMs: 3_000, replyMs: 10_000, releaseMs: 10_000, repeatMs: 250, recheckMs: 2_000 };

/** What is known about one run of QEMU. */
interface Known {
  usbPorts?: UsbPorts;
  /** Nothing of ours is left over from a call that failed, or from an earlier daemon. */
  tidy?: boolean;
}

export function openBackend(context: BackendContext, timeouts: Partial<Timeouts> = {}): Backend {
  return new QemuBackend(context, { ...TIMEOUTS, ...timeouts });
}

class QemuBackend implements Backend {
  private readonly monitor: Monitor;
  private readonly known = new WeakMap<QemuProcess, Known>();
  /** Devices that the guest was asked for and has not given up. */
  private readonly leaving = new Set<string>();
  private recheck: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: Timeouts,
  ) {
    this.monitor = new Monitor(context.vm.socket as string, timeouts, context.log, () => context.changed());
  }

  handover(kind: DeviceKind): HandoverName {
    return KINDS[kind].handover;
  }

  run(): VmRun | undefined {
    return this.monitor.run;
  }

  list(present: readonly Device[]): Promise<Attachment[] | null> {
    return this.unlessDown(async (qmp, known, pid) => {
      const entries = await readEntries(qmp);
      if (!known.usbPorts?.describes(entries)) {
        known.tidy = false;
        known.usbPorts = await UsbPorts.read(qmp);
      }
      if (!known.tidy) await Promise.all([removeLeftoverSets(qmp), removeLeftoverDisks(qmp, entries)]);
      known.tidy = true;
      this.forgetLeft(entries);
      return (await readAttachments(qmp, pid, entries, present)).map((attachment) => {
        const device = present.find(({ id }) => id === attachment.deviceId);
        const caveat = device?.kind === "usb" && known.usbPorts?.caveat(attachment.handle, device);
        return caveat ? { ...attachment, caveat } : attachment;
      });
    });
  }

  attach(device: Device, options: AttachOptions): Promise<Attachment> {
    revokeLinks(device, this.context.vm.name);
    switch (device.kind) {
      case "usb":
        return this.withNode(openUsbNode(device), (qmp, known, fd) => attachUsb(qmp, known, { device, options, fd }));
      case "block":
        return this.withNode(openBlockNode(device, options), (qmp, known, fd) => {
          // Anybody may remove the device again, and would leave its disk behind.
          known.tidy = false;
          return attachBlock(qmp, device, options, fd);
        });
      case "pci":
        return this.use((qmp) => attachPci(qmp, device, options));
      case "evdev":
        return this.use((qmp) => attachEvdev(qmp, device));
    }
  }

  async detach(attachment: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    const { handle } = attachment;
    await this.unlessDown(async (qmp, known) => {
      // Waiting keeps the socket from its other users, so a guest gets the long wait only once.
      const patienceMs = waitForGuest && !this.leaving.has(handle) ? this.timeouts.releaseMs : this.timeouts.repeatMs;
      if (!(await removeEntry(qmp, attachment, patienceMs))) {
        this.leaving.add(handle);
        this.recheckLater();
        throw new Failure(
          "vm_refused",
          "the guest has not released the device; it leaves when the guest does, or stops",
        );
      }
      this.leaving.delete(handle);
      known.usbPorts?.removed(handle);
      if (attachment.kind === "block") await removeDisk(qmp, handle);
    });
  }

  close(): void {
    this.leaving.clear();
    clearTimeout(this.recheck);
    this.monitor.close();
  }

  private use<T>(work: (qmp: Qmp, known: Known, pid: number) => Promise<T>): Promise<T> {
    return this.monitor.use((qmp, process) => {
      const known = this.known.get(process) ?? {};
      this.known.set(process, known);
      return work(qmp, known, process.pid).catch((error: unknown) => {
        known.tidy = false;
        throw error;
      });
    });
  }

  private unlessDown<T>(work: (qmp: Qmp, known: Known, pid: number) => Promise<T>): Promise<T | null> {
    return this.use(work).catch((failure: Failure) => {
      if (failure.code !== "vm_down") throw failure;
      this.leaving.clear();
      return null;
    });
  }

  /** The node is opened while QEMU is being greeted, so that neither waits for the other. */
  private withNode<Fd extends number | null>(
    opening: Promise<Fd>,
    work: (qmp: Qmp, known: Known, fd: Fd) => Promise<Attachment>,
  ): Promise<Attachment> {
    opening.catch(() => {});
    return this.use(async (qmp, known) => work(qmp, known, await opening)).finally(() => closeWhenOpen(opening));
  }

  /** QEMU announces a late release only to a client that is connected, so this is the one thing that is polled. */
  private recheckLater(): void {
    clearTimeout(this.recheck);
    if (this.leaving.size === 0) return;
    this.recheck = setTimeout(async () => {
      const entries = await this.unlessDown(readEntries).catch(() => null);
      if (entries && this.forgetLeft(entries)) this.context.changed();
      this.recheckLater();
    }, this.timeouts.recheckMs);
  }

  /** True when the guest has given up a device since the last look. */
  private forgetLeft(entries: readonly Entry[]): boolean {
    const left = [...this.leaving].filter((handle) => entries.every((entry) => entry.handle !== handle));
    for (const handle of left) this.leaving.delete(handle);
    return left.length > 0;
  }
}
