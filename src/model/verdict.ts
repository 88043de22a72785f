import type { Assignments } from "./assignments.ts";
import type { Device, DeviceKind, UsbDevice } from "./device.ts";

/** A passthrough rule without its selectors. */
export interface Rule {
  /** Where it stands in the file and what it is called, such as `usbPassthrough[2] "Sound"`. */
  name: string;
  kind: DeviceKind;
  vms: string[];
  /** It has `allowedVms`, so the user picks one. A card goes to the one that starts instead. */
  userChooses: boolean;
  tag?: string;
  skipOnSuspend?: boolean;
  hook?: string;
  /** In seconds. */
  follow?: number;
  guestReset?: boolean;
  rememberChoice?: boolean;
  chooseVm?: "ask" | "running" | "reservation";
  includeUsb?: boolean;
  inputLinux?: boolean;
  grabToggle?: GrabToggle;
  readOnly?: boolean;
  pciIommuAddAll?: boolean;
  pciIommuSkipIfShared?: boolean;
  returnToHost?: boolean;
  stopDesktop?: boolean;
  sameSlot?: boolean;
  romFile?: string;
  autoOvmf?: boolean;
  qemuUseRootBus?: boolean;
  crosvmUseRootBus?: boolean;
}

/** The hotkeys of QEMU's input-linux. */
export const GRAB_TOGGLES = [
  "ctrl-ctrl",
  "alt-alt",
  "shift-shift",
  "meta-meta",
  "scrolllock",
  "ctrl-scrolllock",
] as const;

export type GrabToggle = (typeof GRAB_TOGGLES)[number];

export const HOST_ACTIONS = ["allow", "block", "ask"] as const;

export type HostAction = (typeof HOST_ACTIONS)[number];

/** An item of `usbAuthorization.hostRules` without its selectors. */
export interface HostRule {
  name: string;
  action: HostAction;
}

/** Where a device belongs, and why. `reason` is a phrase that can follow "because". */
export type Verdict = VmVerdict | HostVerdict | WithheldVerdict;

export interface VmVerdict {
  to: "vm";
  reason: string;
  vms: string[];
  /** Null when a loan, or the user's answer to a prompt, sends it there. */
  rule: Rule | null;
  loan?: LoanTerm;
  /** Position of the matching selector among all of its kind; `vmm args` lists devices in this order. */
  order: number;
  /** It matches no rule itself, and only comes along with its IOMMU group. */
  iommuMember: boolean;
  /** It stays off the host while no VM has it. */
  isolated: boolean;
}

export interface HostVerdict {
  to: "host";
  reason: string;
  /** `unmatched` is only for a device that nothing guards: the daemon does not touch it. */
  cause: "protected" | "rule" | "answer" | "default" | "unmatched";
}

interface WithheldVerdict {
  /** `isolated`: a PCI device kept on vfio-pci. `companion`: one that leaves the host whenever its group does. */
  to: "blocked" | "ask" | "isolated" | "companion";
  reason: string;
  /** `default`: by `usbAuthorization.unmatched`. `locked`: it waits for the screen to be unlocked. */
  cause: "rule" | "answer" | "default" | "unmatched" | "locked";
}

/** `once` lasts until the device is unplugged. */
export type LoanTerm = "once" | "permanent";

/** What the user said about a device that no rule covers. */
export interface UserDecision {
  verdict: "allow" | "block";
  vm: string | null;
  /** See `VmConfig.identity`. */
  vmIdentity?: string;
  reason: string;
  /** It comes from an attach or a release, not from a prompt, and holds without USB authorization too. */
  loan?: LoanTerm;
  /** The loan does not name exactly this device. See `Naming`. */
  loose?: boolean;
}

/**
 * How closely a rule names a device. What the host relies on but does not have in use goes to a VM only by an exact
 * name, which is assumed where none is given. A `uuid` is exact unless two disks share it.
 */
export type Naming = "exact" | "uuid" | "loose";

/** The selector fields that name exactly one device. */
export const EXACT_FIELDS: Record<DeviceKind, readonly string[]> = {
  usb: ["serial"],
  pci: ["address"],
  evdev: [],
  block: ["link", "serial"],
};

/** What a decision depends on besides the policy and the device. */
export interface DecisionContext {
  /** Why the host must keep a device, or null. Asked only where the answer matters, as it may be slow. */
  protection(device: Device, naming?: Naming): string | null;
  assignments?: Assignments;
  /** The other devices with the same `Device.unit`, such as the rest of an IOMMU group. */
  siblings?: readonly Device[];
  /** It appeared in the socket that `origin` had just left, while that one belonged to `vm`. */
  follows?: { origin: UsbDevice; vm: string };
  /** The VM that got this card from somebody else, as on its own command line. */
  foundIn?(card: Device): string | undefined;
  userDecision?: UserDecision;
}

/** Whether the user's answer can change this verdict, because no rule or protection decides it. */
export function isAnswerable(verdict: Verdict): boolean {
  return verdict.to === "vm" ? verdict.rule === null : ["answer", "default", "unmatched"].includes(verdict.cause);
}
