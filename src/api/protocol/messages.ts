// What goes over the wire. Types only, so that any client can import them.
// Every line is pure ASCII. A client may send many requests at once: each runs when the one before it has finished.

import type {
  DeviceState,
  LoanView,
  Offer,
  ReservationNews,
  ReservationView,
  Screen,
  VmView,
} from "../../broker/control.ts";
import type { FailureCode } from "../../common/failure.ts";
import type { DeviceKind, UsbInterface } from "../../model/device.ts";
import type { PeerView } from "../../model/usb-stream.ts";
import type { LoanTerm } from "../../model/verdict.ts";
import type { Scope } from "../../policy/answers.ts";
import type { Hazard, Risk } from "../../policy/risk.ts";
import type { ActionName, Request } from "./schema.ts";

export type { ActionName, Fields, Request } from "./schema.ts";

export interface WireUsbDevice {
  device_node: string;
  vid: string;
  pid: string;
  vendor_name: string | null;
  product_name: string | null;
  /** As udev spells them: `:030101:080650:`. */
  interfaces: string | null;
  device_class: number;
  device_subclass: number;
  device_protocol: number;
  busnum: number;
  devnum: number;
  portnum: number | null;
  serial: string | null;
  sys_name: string;
  socket: string | null;
}

export interface WirePciDevice {
  address: string;
  driver: string | null;
  vendor_id: number;
  device_id: number;
  vid: string;
  did: string;
  vendor_name: string | null;
  device_name: string | null;
  pci_class: number;
  pci_subclass: number;
  pci_prog_if: number;
  pci_subsystem_vendor_id: string | null;
  pci_subsystem_id: string | null;
}

export interface WireEvdevDevice {
  device_node: string;
  name: string;
  path_tag: string | null;
  sys_name: string;
  serial: string | null;
  socket: string | null;
}

export interface WireBlockDevice {
  device_node: string;
  name: string;
  partition: number | null;
  label: string | null;
  uuid: string | null;
  size_bytes: number;
  sys_name: string;
  serial: string | null;
  socket: string | null;
}

export interface WireDevices {
  usb: WireUsbDevice;
  pci: WirePciDevice;
  evdev: WireEvdevDevice;
  block: WireBlockDevice;
}

/** `id` is the same as in `DeviceStatus`. */
export type Identified<K extends DeviceKind> = WireDevices[K] & { id: string };

export type Listed<K extends DeviceKind> = Identified<K> & {
  /** A PCI device that only comes along with its IOMMU group. */
  iommu_member?: true;
  allowed_vms: string[];
  /** Null when no VM has it. */
  vm: string | null;
  /** The user detached it. */
  disconnected: boolean;
};

export interface DeviceStatus {
  /** Names the device in the `device` field of a request. A replug gives it a new id. */
  id: string;
  kind: DeviceKind;
  sys_name: string;
  /** Vendor and product, or the like. It quotes the device. */
  name: string;
  /** `VID:PID` of a USB or PCI device. */
  ids: string | null;
  state: DeviceState;
  reason: string;
  /** The passthrough rule that covers it. */
  rule: string | null;
  tag: string | null;
  /** Where it may be attached; empty when nowhere. */
  allowed_vms: string[];
  /** The VM that has it now. */
  vm: string | null;
  /** The user detached it. */
  disconnected: boolean;
  /** No rule covers it, so `usb_allow` and `usb_block` apply. */
  answerable: boolean;
  /** Either also names the device in a request. A partition has those of its disk, which name the disk. */
  serial: string | null;
  socket: string | null;
  /** The VM that it is meant for, also while it waits or is detached. */
  target_vm: string | null;
  /** No rule stands against a loan by an attach. */
  lendable: boolean;
  loan: LoanTerm | null;
  /** Who has it to themselves for now. */
  reservation: ReservationView | null;
}

export interface HistoryEntry {
  /** ISO 8601. */
  time: string;
  /**
   * The state that a device came to, with the reason in `detail`; a request or its refusal, with the client in `by`;
   * a VM's new state; a pause of USB protection, or its end; or the daemon's start.
   */
  event:
    | Exclude<DeviceState, "attaching" | "detaching">
    | "plugged"
    | "unplugged"
    | "requested"
    | "refused"
    | `vm_${Exclude<VmView["state"], "unknown">}`
    | "paused"
    | "unpaused"
    | "started";
  device: Pick<DeviceStatus, "id" | "kind" | "sys_name" | "name" | "ids" | "serial" | "socket"> | null;
  vm: string | null;
  by: string | null;
  detail: string;
}

export interface WireOffer extends Omit<Offer, "refusal"> {
  /** What to send for it. */
  request: Request;
  refusal: Pick<FailedReply, "code" | "error"> | null;
}

export interface WirePrompt {
  /** For `usb_response`. It works once, and not after an unplug. */
  nonce: string;
  /** The device's id. */
  device: string;
  name: string;
  usb_device: Identified<"usb">;
  risk: Risk;
  /** Seconds left when this was sent, as the client's clock may differ. */
  expires_in: number;
  /** What an answer's `vm` may name. */
  vms: string[];
}

export interface WireAnswer {
  id: string;
  verdict: "allow" | "block";
  kind: DeviceKind;
  scope: Scope;
  vm: string | null;
  /** It was made by an attach, and holds without USB authorization too. */
  loan?: true;
  /** What it is about, in words. */
  covers: string;
  vid: string | null;
  pid: string | null;
  serial: string | null;
  socket: string | null;
  hazards: Hazard[];
  name: string;
  /** ISO 8601. */
  added: string;
  last_seen: string;
}

export type LoanStatus = WireAnswer & Omit<LoanView, "loan">;

/** The state of USB authorization. */
export interface Protection {
  /** Read from the kernel. */
  enabled: boolean;
  /** Seconds of the pause that are left; 0 when there is none. */
  paused_for: number;
  /** Only with `holdWhileLocked`. */
  screen?: Screen;
  /** Only while the kernel does not do what the config asks for, and then `enabled` is false. */
  problem?: string;
}

export interface Status {
  devices: DeviceStatus[];
  /** The permanent ones, also those whose device is missing. A confined guest gets none. */
  loans: LoanStatus[];
  vms: VmView[];
  /** The nonce is null for a client that may not answer. */
  prompts: (Omit<WirePrompt, "nonce"> & { nonce: string | null })[];
  protection: Protection;
  /** Only on a machine that is paired. */
  peers?: PeerView[];
  /**
   * Only while the config file is refused and the last accepted one is in force: what is wrong, one problem per line.
   * It can quote the file, so a client without `admin` gets a general sentence.
   */
  config_problem?: string;
}

export interface UsbDetails extends WireUsbDevice {
  manufacturer: string | null;
  product: string | null;
  removable: string;
  /** In Mbit/s. */
  speed: number;
  interface_list: UsbInterface[];
  malformed: boolean;
  /** As USBGuard has them. Null if they cannot be read. */
  hash: string | null;
  parent_hash: string | null;
  connect_type: string | null;
}

/**
 * What a request left out on purpose, if anything. Writable storage stays in its VM through a reload, suspend, switch
 * or attach by tag, and `vmm_args` leaves out a card that the host must keep or an ACPI table that it lacks.
 */
export interface Warnings {
  warnings?: string[];
}

export interface Lent {
  /** The loan is stored, but its VM is not running, so nothing was attached. */
  waiting?: true;
}

interface Payloads extends Record<`${"usb" | "evdev" | "block"}_attach`, Lent> {
  /** A suspend skips rules with `skipOnSuspend`, and is not remembered across a reboot. */
  usb_suspend: object;
  /**
   * Like `usb_resume`, it tries every device and reports each that did not return. A VM that is down counts as a
   * failure only if the request names it or a suspend took devices from it. A card that vanished or was replaced while
   * it was suspended fails each resume with `device_gone`, until it is back or its VM has restarted.
   */
  pci_resume: object;
  usb_list: { usb_devices: Listed<"usb">[] };
  pci_list: { pci_devices: Listed<"pci">[] };
  evdev_list: { evdev_devices: Listed<"evdev">[] };
  block_list: { block_devices: Listed<"block">[] };
  usb_inspect: {
    device: DeviceStatus;
    usb_device: UsbDetails & { id: string };
    risk: Risk;
    /** Why the device cannot be lent, or null if it can. */
    loan_refusal: string | null;
  };
  /** The reply comes at once, with the key. `reservation` events tell the rest, and the first may come before it. */
  usb_reserve: { reservation: string };
  vmm_args: { vmm_args: string[] };
  /** The alias and source that the entry must have now, or null if it may open nothing. */
  vm_restoring: { entry: { alias: string; source: string } | null };
  /** `change` is a sentence for the user. */
  vm_slots: { change: string };
  /** The request has exactly one of `vm`, `host` and `next`. The reply names the new VM, or null for the host. */
  switch: { vm: string | null };
  status: Status;
  /** `permanent` and `scope` are the terms of the loans among them. */
  offers: { offers: WireOffer[] };
  /** The latest, oldest first. */
  history: { entries: HistoryEntry[] };
  /** A bad config fails with `config_error`, one problem per line of `error`, and changes nothing. */
  reload: { warnings: string[] };
  prompts_list: { prompts: WirePrompt[] };
  answers_list: { answers: WireAnswer[] };
  /** `seconds: 0` ends the pause. Fails with `unsupported` while USB authorization is off. */
  pause_protection: { protection: Protection };
  peer_invite: { secret: string; port: number; expires_in: number };
  peer_join: { vms: string[] };
  peer_list: { peers: PeerView[] };
  console_link: { link: string };
}

/** What the reply to an action has besides `result` and `id`. */
export type Payload<A extends ActionName> = (A extends keyof Payloads ? Payloads[A] : object) & Warnings;

export type RequestId = string | number;

export interface FailedReply {
  result: "failed";
  error: string;
  code: FailureCode;
  id?: RequestId;
  /** With the code `ambiguous`. */
  candidates?: Pick<DeviceStatus, "id" | "sys_name" | "name" | "serial">[];
}

export type OkReply<A extends ActionName = ActionName> = { result: "ok"; id?: RequestId } & Payload<A>;

export type Reply<A extends ActionName = ActionName> = OkReply<A> | FailedReply;

type Move<K extends DeviceKind> = { event: `${K}_attached` | `${K}_detached`; vm: string } & {
  [Key in `${K}_device`]: Identified<K>;
};

/** What every subscriber gets: the events of the Python tool and of ghaf-device-manager. */
export type ClassicEvent =
  | { event: "usb_connected" | "usb_disconnected"; usb_device: Identified<"usb"> }
  /** Only for a card that a rule gives to a VM. */
  | { event: "pci_connected" | "pci_disconnected"; pci_device: Identified<"pci"> }
  /** Answer it with `usb_attach`. */
  | { event: "usb_select_vm"; usb_device: Identified<"usb">; allowed_vms: string[] }
  | Move<"usb">
  | Move<"pci">;

/** For subscribers with `prompt` or `answer`; the second only with `all`. Pending ones follow the subscription. */
export type PromptEvent =
  | ({ event: "usb_request" } & WirePrompt)
  | {
      event: "usb_request_closed";
      nonce: string;
      usb_device: Identified<"usb">;
      outcome: "answered" | "timeout" | "unplugged" | "withdrawn";
    };

/** For subscribers with `all` and the `status` permission. They keep a `status` reply current. */
export type StateEvent =
  | Move<"evdev">
  | Move<"block">
  | { event: "device_state"; device: DeviceStatus }
  | { event: "device_gone"; device: Omit<DeviceStatus, "state"> & { state: "gone" } }
  | { event: "attach_failed"; device: DeviceStatus; vm: string; code: FailureCode; error: string }
  | { event: "vm_state"; vm: VmView }
  | { event: "loan_state"; loan: LoanStatus }
  /** The pause, the remembered answers or the config changed: ask again for what you show of them. */
  | { event: "settings_changed"; protection: Protection };

/** For subscribers with `history` and the `status` permission. */
export type HistoryEvent = { event: "history_entry"; entry: HistoryEntry };

/** For the connection that holds the reservation, which needs no subscription. */
export interface ReservationEvent extends Omit<ReservationNews, "device"> {
  event: "reservation";
  reservation: string;
  usb_device: (UsbDetails & { id: string }) | null;
}

export type ApiEvent = ClassicEvent | PromptEvent | StateEvent | HistoryEvent | ReservationEvent;

/** An event as it is sent. `time` is ISO 8601. */
export type TimedEvent = ApiEvent & { time: string };
