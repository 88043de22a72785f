import type { Failure } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { GeneralConfig, VmConfig } from "../model/config.ts";
import type { Device, DeviceKind, UsbDevice } from "../model/device.ts";
import type { Finding } from "../model/finding.ts";
import type { UsbStreams } from "../model/usb-stream.ts";
import type { GrabToggle } from "../model/verdict.ts";
import type { Sender } from "../remote/sender.ts";
import type { OpenJournal } from "../state/journal.ts";
import type { ProbeContext } from "./probe.ts";

/**
 * One VM, as its hypervisor sees it. The broker makes one call at a time, and every call ends within a timeout.
 *
 * Calls reject with a `Failure`: `vm_down` when the VM does not run, `vm_unresponsive` when no answer came,
 * `vm_not_ready` when the guest is not up yet, `no_free_port` or `unsupported` when trying again cannot help until
 * something changes, and `vm_refused` otherwise. The broker calls `list` after any of them to learn what happened.
 */
export interface Backend {
  /** `list` has its USB devices from the host's kernel, and no process of the VM has them open. */
  readonly listsUsbFromKernel?: boolean;
  /** It is not told when a guest reboots, so USB/IP has to check from time to time. */
  readonly rebootsUnnoticed?: boolean;
  /** After `list` gave null: why the VM counts as down although it may be running. */
  readonly absence?: string;
  /** Present if the VM can take a USB device from another machine. An instance that is used for this does nothing else. */
  readonly streams?: UsbStreams;
  /**
   * What the VM holds, or null when it certainly does not run. Has every entry that is one of the `present` devices,
   * whoever made it, and every dead entry of ours. Other people's other entries are left out.
   */
  list(present: readonly Device[]): Promise<Attachment[] | null>;
  /** The run that has just answered `list`. */
  run?(): VmRun | undefined;
  /** Throws what attaching all of the devices would, as far as it knows without asking the hypervisor. */
  checkAttach?(devices: readonly Device[]): void;
  /** Resolves once the hypervisor has confirmed that the device is there. */
  attach(device: Device, options: AttachOptions): Promise<Attachment>;
  /**
   * For a hypervisor that takes several USB devices faster together than one by one. Gives what `attach` would have
   * resolved or rejected with, for each in order. Rejects if the VM itself fails.
   */
  attachUsbBatch?(requests: readonly AttachRequest<UsbDevice>[]): Promise<(Attachment | Failure)[]>;
  /** Resolves once the entry is gone and the guest has let go, also when it was gone before. */
  detach(attachment: Attachment, options?: DetachOptions): Promise<void>;
  /**
   * For a VM that takes USB devices only in slots that its own config lists: changes their number to `count`, or
   * adds one. Resolves to a sentence that says what has changed.
   */
  setSlots?(count?: number): Promise<string>;
  /** How many it will have at its next start. */
  countSlots?(): Promise<number>;
  /** Where the host reaches the running guest's vsock. Absent if the hypervisor has none. */
  vsock?(): Promise<Vsock>;
  /** For `doctor`: looks at the VM's controllers and ports, and changes nothing. Null or `vm_down` if it does not run. */
  probe(context: ProbeContext): Promise<Finding[] | null>;
  /** Stops watching. Devices stay where they are. */
  close(): void;
}

/** One run of a VM, from a start or restore to its end. */
export interface VmRun {
  /** Differs for each run, and is the same for a restarted daemon. */
  id: string;
  /** The process that most likely has the VM's devices open, if the back end knows one. */
  pid?: number;
  /** Whether this process is the VM's. Null when the back end cannot tell. */
  owns(pid: number): boolean | null;
}

export interface Vsock {
  /** Its address in the host's kernel. */
  cid?: number;
  /** The Unix socket on which the hypervisor itself relays connections. Null if it would, but has no such device. */
  socket?: string | null;
}

/** One host device in a VM. */
export interface Attachment {
  /** The back end's own name for the entry. */
  handle: string;
  kind: DeviceKind;
  /** Null for a dead entry: its device was unplugged, or the hypervisor lost hold of it. */
  deviceId: string | null;
  /** False when somebody else put it there. */
  ours: boolean;
  /** The hypervisor says that the guest can write to this disk. Needed where a restore can bring a disk back. */
  writable?: boolean;
  /** Something the user should know although it works, such as a reduced speed. */
  caveat?: string;
  /** The hypervisor takes the device only when the guest is ready for it, and `caveat` says what is missing. */
  pending?: boolean;
  /** For a dead entry: the label of another device that has taken over the name that the entry uses. */
  leadsTo?: string;
  /** The hypervisor holds the device, but the guest cannot use it. Says why, and what would help. */
  fault?: string;
}

export interface AttachOptions {
  guestReset?: boolean;
  readOnly?: boolean;
  inputLinux?: { grabToggle: GrabToggle };
  qemuUseRootBus?: boolean;
  sameSlot?: boolean;
  romFile?: string;
}

export interface AttachRequest<D extends Device = Device> {
  device: D;
  options: AttachOptions;
}

export interface DetachOptions {
  /** False: only ask the guest to let go, and reject with `vm_refused` unless it does so at once. True by default. */
  waitForGuest?: boolean;
}

export interface BackendContext {
  vm: VmConfig;
  general: GeneralConfig;
  log: Log;
  openJournal: OpenJournal;
  /** Reaches the paired machines. Only the daemon has it. */
  sender?(): Promise<Sender>;
  /** To be called, without polling, whenever the VM may have started, stopped or changed what it holds. */
  changed(): void;
}
