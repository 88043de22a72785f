import type { Log } from "../common/log.ts";
import type { Opener } from "../linux/open-files.ts";
import type { GeneralConfig } from "../model/config.ts";
import type { Device, EvdevDevice, UsbDevice } from "../model/device.ts";
import type { Naming } from "../model/verdict.ts";
import type { OpenJournal } from "../state/journal.ts";
import type { HostConfig } from "./reader.ts";

/** All that the broker sees of this machine, and all that it can do to it. */
export interface Host {
  /** Returns what is there now and reports every later change. */
  start(listener: HostListener): Promise<Device[]>;
  /** Takes a new config, and reports the devices whose facts differ under it. */
  configure(config: HostConfig): Promise<void>;
  /** Asks the kernel, which knows of an unplug before udev reports it. */
  isPresent(device: Device): boolean;
  /** Why the host must keep this device at this moment, such as "it backs the mount /home", or null. */
  protection(device: Device, options?: ProtectionOptions): string | null;
  /** What the kernel shows of who has the device. Cheap, and never opens it. */
  inspect(device: Device): KernelView;
  /** Calls `changed` when a process has closed the device or a driver has taken it. The result ends the watch. */
  watchUse(device: Device, changed: () => void): () => void;
  /** Offers the host the interfaces that have no driver, unless a process has the device open. */
  bindUsbDrivers(device: UsbDevice): Promise<void>;
  unbindUsbDrivers(device: UsbDevice): Promise<void>;
  handovers: Record<HandoverName, Handover>;
  usbGuard: UsbGuard;
  resetUsb(device: UsbDevice): Promise<void>;
  /** Tells whoever has the device that no key or button is down. */
  releaseKeys(device: EvdevDevice): Promise<void>;
  close(): void;
}

export interface ProtectionOptions {
  /** A VM has the device, so it does not count as in use just because the hypervisor has it open. */
  inVm?: boolean;
  /**
   * Also opens its disks exclusively, which finds users that nothing else shows. A mount at that moment would fail,
   * so this is only for a device that is about to leave the host.
   */
  probe?: boolean;
  naming?: Naming;
}

export interface KernelView {
  /** A driver that gives the host the USB device or the card, such as `usbhid`. */
  hostDriver: string | null;
  /** A process has claimed one of the USB device's interfaces. */
  claimed: boolean;
  /**
   * The processes that have it open, or null when a VM could have it without any of them showing.
   * It reads all of /proc, which takes a while, unless `pids` names the processes to look at.
   */
  openers(pids?: readonly number[]): Opener[] | null;
}

export interface HostListener {
  /** A new device, or new facts about a known one. A predecessor in the same place is reported gone first. */
  present(device: Device): void;
  gone(id: string): void;
  /** Mounts, swap or stacked block devices changed, so protections may have. */
  usageChanged(): void;
  /** The host has just woken from sleep, so USB devices may enumerate again. */
  woke(): void;
}

/** `descriptor` is `plain` for a hypervisor that is given a disk as an exclusive file descriptor. */
export type HandoverName = "usbfs" | "usbip" | "vfio" | "pciback" | "plain" | "descriptor";

/**
 * One way to make a device ready for a hypervisor. All steps can be repeated, also by a later daemon, and never
 * touch another device that has taken this one's place.
 */
export interface Handover<D extends Device = Device> {
  /** The device stays taken when it leaves a guest, until it is meant for the host again. */
  readonly sticky: boolean;
  /** Comes before every other step, the rule's hook included. */
  begin?(device: D, options: Omit<TakeOptions, "live">): Promise<void>;
  /** Undoes `begin`, after every other step. Never rejects. */
  end?(device: D): Promise<void>;
  take(device: D, options: TakeOptions): Promise<void>;
  /**
   * Undoes `take`, even half of one. The device may be gone. `byUser` also offers the host one that was never taken.
   */
  release(device: D, options?: { byUser?: boolean }): Promise<void>;
}

export interface HandoverContext {
  general(): GeneralConfig;
  log: Log;
  openJournal: OpenJournal;
}

/** The kernel's USB authorization. */
export interface UsbGuard {
  /** Blocks new devices on every controller, present or future. It stays that way when the daemon ends. */
  enable(): void;
  /**
   * Reads the kernel's settings, and blocks again where somebody has opened them.
   * Returns why the last `enable` or `restore` is not in force, or null if it is.
   */
  check(): string | null;
  /** Calls `changed` when the answer of `check` changes, or when others may have let a device in. */
  watch(changed: () => void): { close(): void };
  /** Puts back the earlier defaults and lets in what was held back. Does nothing if `enable` never ran. */
  restore(): Promise<void>;
  /** Whether the host may use it. False for a device that is authorized only for a VM, with host drivers kept off. */
  isAuthorized(device: UsbDevice): boolean;
  /** Does nothing when it is so already. */
  setAuthorized(device: UsbDevice, authorized: boolean): Promise<void>;
}

export interface TakeOptions {
  /** A guest already has the device and must not notice. */
  live: boolean;
  /** The host may be using it. */
  returnsToHost?: boolean;
  stopsDesktop?: boolean;
  /** A rule of its IOMMU group has a hook. */
  hasHook?: boolean;
}
