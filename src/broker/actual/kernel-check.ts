import { now } from "../../common/clock.ts";
import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { waitUntil } from "../../common/wait.ts";
import type { Host, KernelView } from "../../devices/host.ts";
import type { Device } from "../../model/device.ts";
import type { Attachment, Backend, VmRun } from "../../vmm/backend.ts";

/** A host driver binds for a moment when a guest changes a device's configuration. */
const TOLERANCE_MS = 300;
/** Xen opens a device only some time after it has confirmed the attach. */
const TOLERANCE_AFTER_ATTACH_MS = 2000;
/** The kernel announces a close before it has finished it, and a VM that ends closes many nodes. */
const EVENT_DELAY_MS = 100;

export interface KernelCheckEnvironment {
  host: Pick<Host, "inspect" | "isPresent" | "watchUse" | "unbindUsbDrivers">;
  log: Log;
  deviceOf(id: string): Device | undefined;
}

/** An entry that the hypervisor lists, although the kernel shows that the VM does not have the device. */
export interface LostEntry {
  attachment: Attachment;
  device: Device;
  evidence: string;
}

/** Compares what one hypervisor says with what the kernel shows, and reports when they may no longer agree. */
export class KernelCheck {
  /** By device id: ends the watch. */
  private readonly watches = new Map<string, () => void>();
  /** The watched devices that had an event, for which `timer` runs. */
  private readonly touched = new Set<string>();
  private readonly possiblyHeld = new Map<string, boolean>();
  /** The process that last had one of the VM's devices open. Looking there first saves a pass over /proc. */
  private lastPid: number | undefined;
  private lastAttachAt = Number.NEGATIVE_INFINITY;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly environment: KernelCheckEnvironment,
    private readonly changed: () => void,
  ) {}

  /** If it finds lost entries, it waits a moment and looks again, since a loss can be brief. */
  async findLost(attachments: readonly Attachment[], backend: Backend): Promise<LostEntry[]> {
    let lost: LostEntry[] = [];
    const isNoneLost = (): boolean => {
      lost = this.lostNow(attachments, backend, { byDriver: true });
      return lost.length === 0 || this.closed;
    };
    const sinceAttachMs = now() - this.lastAttachAt;
    await waitUntil(isNoneLost, Math.max(TOLERANCE_MS, TOLERANCE_AFTER_ATTACH_MS - sinceAttachMs));
    return lost;
  }

  /** For a VM that does not answer: the devices that it has closed. It could still use one that it has open. */
  findClosed(attachments: readonly Attachment[], backend: Backend): LostEntry[] {
    return this.lostNow(attachments, backend, { byDriver: false });
  }

  /** For a VM that has never answered: whether some VM could have the device. Kept until `forgetGuesses`. */
  mayBeInSomeVm(device: Device): boolean {
    const known = this.possiblyHeld.get(device.id);
    if (known !== undefined) return known;
    const view = this.environment.host.inspect(device);
    const isPossible = view.hostDriver === null && view.openers()?.length !== 0;
    this.possiblyHeld.set(device.id, isPossible);
    return isPossible;
  }

  forgetGuesses(): void {
    this.possiblyHeld.clear();
  }

  /** crosvm leaves a USB device to the host's drivers until the guest configures it, so they are unbound here. */
  async noteAttached(device: Device, attachment: Attachment, backend: Backend): Promise<void> {
    const { host, log } = this.environment;
    this.lastAttachAt = now();
    this.watch(device);
    if (device.kind !== "usb" || attachment.pending) return;
    const view = host.inspect(device);
    // The VM may have closed it again before the watch began.
    if (!backend.listsUsbFromKernel && !this.mayHaveOpen(view, backend.run?.())) this.lookSoon(device.id);
    if (view.hostDriver === null) return;
    await host.unbindUsbDrivers(device).catch((error: unknown) => {
      log.debug(`Cannot unbind the host's drivers from ${device.label}: ${messageOf(error)}`);
      this.lookSoon(device.id);
    });
  }

  /** Watches the devices of these entries, and no others. */
  watchOnly(attachments: readonly Attachment[]): void {
    const ids = new Set(attachments.flatMap(({ deviceId }) => deviceId ?? []));
    for (const id of this.watches.keys()) if (!ids.has(id)) this.unwatch(id);
    for (const id of ids) {
      const device = this.environment.deviceOf(id);
      if (device) this.watch(device);
    }
  }

  unwatch(deviceId: string): void {
    this.watches.get(deviceId)?.();
    this.watches.delete(deviceId);
    this.touched.delete(deviceId);
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.watchOnly([]);
  }

  private watch(device: Device): void {
    if (this.closed || this.watches.has(device.id)) return;
    this.watches.set(
      device.id,
      this.environment.host.watchUse(device, () => this.lookSoon(device.id)),
    );
  }

  private lookSoon(deviceId: string): void {
    this.touched.add(deviceId);
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      const mayHaveLeft = [...this.touched].some((id) => !this.isStillOpen(id));
      this.touched.clear();
      if (mayHaveLeft) this.changed();
    }, EVENT_DELAY_MS);
  }

  /** adb opens and closes a phone every second, which is no reason to ask the hypervisor each time. */
  private isStillOpen(deviceId: string): boolean {
    const device = this.environment.deviceOf(deviceId);
    if (device?.kind !== "usb" || this.lastPid === undefined) return false;
    const view = this.environment.host.inspect(device);
    return view.hostDriver === null && Boolean(view.openers([this.lastPid])?.length);
  }

  private lostNow(
    attachments: readonly Attachment[],
    backend: Backend,
    { byDriver }: { byDriver: boolean },
  ): LostEntry[] {
    const { host, deviceOf } = this.environment;
    return attachments.flatMap((attachment) => {
      const device = attachment.deviceId === null || attachment.pending ? undefined : deviceOf(attachment.deviceId);
      if (!device || (device.kind !== "usb" && device.kind !== "pci")) return [];
      if (device.kind === "usb" && backend.listsUsbFromKernel) return [];
      const view = host.inspect(device);
      // Somebody else's crosvm entry keeps its host driver until the guest configures the device.
      const driverCounts = device.kind === "pci" || (byDriver && attachment.ours);
      let evidence: string | undefined;
      if (driverCounts && view.hostDriver !== null) evidence = `the host's ${view.hostDriver} driver has it`;
      else if (device.kind === "usb" && !this.mayHaveOpen(view, backend.run?.())) evidence = "it has closed the device";
      return evidence && host.isPresent(device) ? { attachment, device, evidence } : [];
    });
  }

  private mayHaveOpen(view: KernelView, run: VmRun | undefined): boolean {
    const mayBeItsOwn = ({ pid }: { pid: number }): boolean => run?.owns(pid) !== false;
    this.lastPid ??= run?.pid;
    if (this.lastPid !== undefined && view.openers([this.lastPid])?.some(mayBeItsOwn)) return true;
    const openers = view.openers();
    const own = openers?.find(({ pid }) => run?.owns(pid)) ?? openers?.find(mayBeItsOwn);
    this.lastPid = own?.pid ?? this.lastPid;
    return openers === null || own !== undefined;
  }
}
