import type { Failure } from "../common/failure.ts";
import type { Device, UsbDevice } from "../model/device.ts";
import type { Verdict } from "../model/verdict.ts";
import type { Answer, LoanScope, RememberedAnswer } from "../policy/answers.ts";
import type { Risk } from "../policy/risk.ts";

export const DEVICE_STATES = [
  "host",
  "blocked",
  "asking",
  "choosing",
  "waiting",
  "attaching",
  "attached",
  "detaching",
  "detached",
  "suspended",
  "isolated",
  "failed",
] as const;

/**
 * `asking`: the user must allow it. `choosing`: the user must choose a VM. `waiting`: for its VM. `detached`: by the
 * user.
 */
export type DeviceState = (typeof DEVICE_STATES)[number];

export interface DeviceView {
  device: Device;
  state: DeviceState;
  reason: string;
  verdict: Verdict;
  /** The VM whose hypervisor confirmed that it has the device. */
  vm: string | null;
  /** The VM that it is meant for, also while it is detached or suspended. Null until the user has picked one. */
  target: string | null;
  /** Where a resume, or an attach that names no VM, would send it. */
  defaultVm: string | null;
  /** The user detached it, and it stays out until they attach it. */
  detached: boolean;
  /** It was suspended and has not been resumed, even if its VM's end has lifted the suspension. */
  awaitsResume: boolean;
  reservation: ReservationView | null;
}

export interface ReservationView {
  /** The client, and what it calls its job. */
  holder: string;
  vm: string;
  /** ISO 8601. */
  since: string;
}

export const LOAN_STATES = ["attached", "waiting", "missing", "orphaned"] as const;

/** A permanent loan. `waiting`: its device is connected, but not in its VM. `orphaned`: that VM is gone. */
export interface LoanView {
  loan: RememberedAnswer;
  state: (typeof LOAN_STATES)[number];
  reason: string;
  /** The ids of the connected devices that it covers. */
  devices: string[];
}

export interface LoanOptions {
  /** What a permanent loan covers. */
  scope?: LoanScope;
  /** The user gave the disk's serial number or one of its links, so it may be one that the host relies on. */
  isNamedExactly?: boolean;
}

export interface ReservationRequest extends Omit<ReservationView, "since"> {
  /** `board` is there if it was named by its serial number, and so is wanted in whichever socket it is by then. */
  wants: { tag: string } | (Pick<UsbDevice, "socket" | "sysName"> & { board?: UsbDevice });
}

export interface ReservationNews {
  /** `waiting`: for its turn. `reserved`: it has a socket, whose device is not in the VM just now. */
  state: "waiting" | "reserved" | "attached" | "ended";
  reason: string;
  device: UsbDevice | null;
}

/** `guest` is a VM with `ownDevicesOnly`, which cannot undo what the host did. `host` is every other client. */
export type Requester = "host" | "guest";

export type SwitchTarget = { vm: string | null } | "next";

/** A request that makes sense for a device now. `lend_ahead` is a permanent loan to a VM that is down. */
export interface Offer {
  verb: "attach" | "lend" | "lend_ahead" | "allow" | "detach" | "release" | "switch";
  /** Null for the host, and for a loan that no VM can have. */
  vm: string | null;
  /** What it would fail with, as far as that is known without trying. */
  refusal: Failure | null;
}

export interface VmView {
  name: string;
  type: string;
  state: "unknown" | "running" | "down" | "unresponsive";
  reason: string;
  /** A sentence for each entry of an unplugged device that it has not given up. */
  warnings: string[];
}

/**
 * Whether somebody is at the machine's own screen. `locked` includes nobody being logged in, and `unknown` counts as
 * locked.
 */
export interface Screen {
  state: "unlocked" | "locked" | "unknown";
  reason: string;
}

export interface Prompt {
  nonce: string;
  device: UsbDevice;
  risk: Risk;
  /** Milliseconds since the epoch. */
  expiresAt: number;
}

export type BrokerEvent =
  | { type: "connected" | "disconnected"; device: Device }
  | { type: "attached" | "detached"; device: Device; vm: string }
  | { type: "select_vm"; device: Device; vms: string[] }
  | { type: "attach_failed"; device: Device; vm: string; failure: Failure }
  | { type: "prompt"; prompt: Prompt }
  | { type: "prompt_closed"; prompt: Prompt; outcome: "answered" | "timeout" | "unplugged" | "withdrawn" }
  | { type: "device_state"; view: DeviceView }
  | { type: "vm_state"; view: VmView }
  | { type: "loan_state"; view: LoanView }
  /** Remembered answers, the pause, the screen lock or the config changed. */
  | { type: "settings" };

/**
 * What the API and other clients inside the daemon can ask of the broker. Devices are named by `Device.id`.
 * A promise resolves when the hypervisor has confirmed the result, and otherwise rejects with a `Failure`.
 * A list of strings has a warning for each device that the request left where it was on purpose.
 */
export interface Control {
  devices(): DeviceView[];
  device(id: string): DeviceView | undefined;
  vms(): VmView[];
  loans(): LoanView[];
  subscribe(listener: (event: BrokerEvent) => void): () => void;

  /** Without `vm`: where it is, else the remembered VM, else the rule's first. A failure changes no choice. */
  attach(id: string, vm: string | null, by?: Requester, byTag?: boolean): Promise<string[]>;
  /** Remembered until an attach, even when the guest has not let go yet. Takes the device's IOMMU group along. */
  detach(id: string, by?: Requester): Promise<void>;
  /** Detaches, and gives the device back to its host driver. A permanent loan resumes at the next replug. */
  release(id: string, by?: Requester): Promise<void>;
  /** Until the daemon restarts. Resolves to a warning for each device that the host did not get back. */
  releaseAll(): Promise<string[]>;
  /** Moves all of the devices or none, apart from writable storage, which stays. `vm` is null for the host. */
  switch(ids: readonly string[], target: SwitchTarget): Promise<{ vm: string | null; warnings: string[] }>;
  /**
   * Attaches a device that no rule covers, until it is unplugged or from now on. A permanent loan waits for a VM that
   * is down. A failure stores nothing. It adds a slot if the VM needs one. Warnings say either.
   */
  lend(id: string, vm: string, permanent: boolean, options?: LoanOptions): Promise<string[]>;
  /** See `Backend.setSlots`. */
  setSlots(vm: string, count: number): Promise<string>;
  /** Why no VM can be lent this device, or null. */
  loanRefusal(id: string): Failure | null;
  offers(id: string, permanent: boolean, options: LoanOptions): Offer[];
  switchOffers(ids: readonly string[]): Offer[];
  /** Asks its hypervisor again, and does not wait for the answer. */
  refreshVm(name: string): void;
  suspend(ids: readonly string[], by?: Requester): Promise<string[]>;
  /** Brings in those of the devices that the user has not detached, suspended or not. */
  resume(ids: readonly string[], by?: Requester): Promise<string[]>;
  /** Throws if a PCI card that a suspend took from this VM, or from any, has vanished since. */
  requireCardsBack(vm: string | null): void;
  /** Takes the PCI devices of a VM that is about to start from the host, except those that the user released. */
  prepareStart(vm: string, by?: Requester): Promise<void>;
  /**
   * Like `prepareStart`, for a hypervisor that waits for the outcome and so cannot be asked anything. It will take the cards
   * at the `listed` addresses by itself.
   */
  beforeStart(vm: string, listed?: readonly string[]): Promise<void>;
  /** For the same hypervisor, when the VM has ended or did not start. Resolves once its cards have been dealt with. */
  afterStop(vm: string): Promise<void>;
  resetUsb(id: string, by?: Requester): Promise<void>;

  /** Joins the queue for a USB device. Returns the reservation's key, which must go to `keepReservation`. */
  reserveDevice(request: ReservationRequest): string;
  /** Call the result when the holder is gone. That ends the reservation and is true, unless it has been kept anew. */
  keepReservation(key: string, tell: (news: ReservationNews) => void): () => boolean;
  endReservation(key: string): Promise<void>;
  /** As they were when they were reserved. */
  reservedDevices(): UsbDevice[];
  /** Why a request without this key must leave the device alone, or null. */
  reservationRefusal(id: string, key?: string): Failure | null;
  /** Does `work` as if the device were not reserved. The reservation ends only if that succeeds. */
  overrule<T>(id: string, by: string, work: () => Promise<T>): Promise<T>;

  /** Keeps devices out of their VMs until `afterWake`. Resolves to those that have not left when the time is up. */
  beforeSleep(timeoutMs: number): Promise<DeviceView[]>;
  afterWake(): Promise<void>;

  /** Null when nothing watches the screen any more. A new device waits for the report that follows `askAgain`. */
  screenChanged(screen: Screen | null, askAgain?: () => void): void;
  /** Null without `holdWhileLocked`. */
  screen(): Screen | null;

  prompts(): Prompt[];
  respond(nonce: string, answer: Answer): Promise<void>;
  /** Answers for a connected device that no rule covers, with or without a pending prompt. */
  answer(id: string, answer: Answer): Promise<void>;
  rememberedAnswers(): RememberedAnswer[];
  forgetAnswer(answerId: string): Promise<void>;
  /** For this long, lets in the devices that no rule or answer names. 0 ends the pause. */
  pauseProtection(seconds: number): void;
  /** Read from the kernel. `problem` says why it does not do what the config asks for. */
  protection(): { enabled: boolean; problem: string | null; pausedUntil: number | null };
}
