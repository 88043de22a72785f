import type { Log } from "../common/log.ts";
import type { HandoverName } from "../devices/host.ts";
import type { Assignments } from "../model/assignments.ts";
import type { VmConfig } from "../model/config.ts";
import type { Device, DeviceKind } from "../model/device.ts";
import type { Backend, BackendContext } from "./backend.ts";
import type { LaunchSyntax } from "./launch-syntax.ts";

/**
 * All that the rest of the program knows about one hypervisor. Each has one in `hypervisors/NAME/hypervisor.ts`.
 * Every command loads all of them, so the code that talks to the hypervisor is behind its loaders.
 */
export interface Hypervisor {
  /** The `type` of its VMs in the config. */
  type: string;
  /** The key of a VM's entry that says where to find it. */
  address: "socket" | "domain" | "vmid";
  /** A VM's entry may also have a `uri`. */
  usesUri?: boolean;
  /** Equal for the entries that lead to one VM, whatever they call it and however they spell its address. */
  key(vm: VmConfig): string;
  /** The kinds of device that it takes without USB/IP. */
  kinds: readonly DeviceKind[];
  /** A rule that sends it another kind does not stop the daemon, because the Python tool starts with such a config. */
  toleratesOtherKinds?: boolean;
  /** How its back end has a PCI card prepared, which decides the kernel module that the host needs. */
  pciHandover: Extract<HandoverName, "vfio" | "pciback">;
  /** Its back end opens a disk itself, exclusively, and hands the descriptor over. */
  blockHandover?: Extract<HandoverName, "descriptor">;
  /** It honours a rule's `guestReset`. */
  supportsGuestReset?: boolean;
  /** It honours a rule's `inputLinux`. */
  supportsInputLinux?: boolean;
  /** The programs that its back end runs. */
  programs?: readonly Program[];
  /** What the NixOS module puts on the daemon's PATH. */
  nixPackages?: readonly NixPackage[];
  /** Absent if its VMs are not started with a command line that `vmm args` could add to. */
  launchSyntax?: LaunchSyntax;
  /** Where it looks for the hook that reports a start or a stop: files, or folders of them. */
  hookPaths?: readonly string[];
  /** The services that look there, when they start or reload. */
  hookServices?: readonly string[];
  /** Why this version cannot honour a rule's options, with the way round after a semicolon. Null if it can. */
  tooOldFor?(options: { inputLinux?: unknown; guestReset?: boolean }, version: number): string | null;
  loadBackend(): Promise<{ openBackend(context: BackendContext): Backend }>;
  /** Says what is wrong with the address of a VM that seems to be down. Null if nothing is known to be. */
  mistakeIn(vm: VmConfig): Promise<string | null>;
  /** What the VM starts with, also while it is off. Rejects if there is no such VM. */
  describe?(vm: VmConfig): Promise<VmDefinition>;
  /** For its hook: what an entry of a saved VM must be to open one of these devices, or nothing. Null if it cannot. */
  renewEntry?(vm: string, entry: SavedEntry, devices: readonly Device[]): Promise<SavedEntry | null>;
  /** Present if it keeps a list of its VMs. */
  directory?: VmDirectory;
  /** Present if its own settings give devices to its VMs, which rules and loans must then leave alone. */
  assignments?: Directory<Assignments>;
}

export interface SavedEntry {
  alias: string;
  /** A path, or BUS:DEVICE for USB. */
  source: string;
}

export interface VmDefinition {
  /** The PCI addresses of the host's cards in it. */
  cards: string[];
  /** Of the hypervisor: 10004000 for 10.4.0. */
  version: number;
}

/** A hypervisor's own list of VMs, from which `general.discoverVms` and `init` take theirs. Each has its `identity`. */
export type VmDirectory = Directory<VmConfig[]>;

export interface Directory<List> {
  /** One of these exists while it can be asked. */
  sockets: readonly string[];
  /** Covers the system's VMs, running or not. Rejects if the hypervisor does not answer. */
  list(): Promise<List>;
  /** Calls `changed` whenever the list may have changed, until the returned function is called. */
  watch(log: Log, changed: () => void): Promise<() => void>;
}

/** A key of the config's `general` that gives the path of a program. */
type ProgramSetting = "crosvm";

export interface Program {
  name: string;
  setting?: ProgramSetting;
  /** Most VMs work without it. */
  optional?: boolean;
  /** What `doctor` advises when it is missing. */
  fix: string;
}

interface NixPackage {
  /** Where a NixOS module finds it, starting with `pkgs` or `config`. */
  attribute: string;
  /** It is not needed when the config gives a path of its own. */
  unlessSetting?: ProgramSetting;
}
