import { Failure } from "../../../common/failure.ts";
import type { RestClient } from "./rest.ts";

/** A PCI bus has 32 slots, and the host bridge takes one. */
const DEVICE_SLOTS = 31;

interface Entry {
  id?: string | null;
  path?: string | null;
  readonly?: boolean;
}

/** A card has a PCI address of its own, and a disk has a parent that does. */
interface TreeNode {
  pci_bdf?: string | null;
  parent?: string | null;
}

interface VmInfoReply {
  state: string;
  config: {
    devices?: Entry[] | null;
    disks?: Entry[] | null;
    landlock_enable?: boolean;
    vsock?: { socket?: string } | null;
  };
  device_tree: Record<string, TreeNode | null> | null;
}

export interface VmInfo {
  /** False before boot and after shutdown, when devices are only in the config. */
  booted: boolean;
  /** By id. An entry leaves this as soon as its removal is asked for. */
  configured: Map<string, { kind: "pci" | "block"; path: string; writable: boolean }>;
  /** An id leaves this only when the guest has ejected the device. */
  plugged: Set<string>;
  /** The guest's first PCI bus, where devices are added, has no free slot. */
  full: boolean;
  /** The process may open only the paths that it was given at its start. */
  landlock: boolean;
  vsockSocket: string | undefined;
}

/** Null when the process has no VM yet, for which releases before v53 answer 500 like any other error. */
export async function readVmInfo(rest: RestClient): Promise<VmInfo | null> {
  const reply = await rest.call("vm.info");
  if (reply.status === 404 || (reply.status === 500 && /not ?created/i.test(reply.text))) return null;
  const { state, config, device_tree } = rest.parse<VmInfoReply>("vm.info", reply);
  if (typeof state !== "string" || !config) throw new Failure("vm_refused", "vm.info lacks the VM's state or config");
  const booted = state !== "Created" && state !== "Shutdown";
  const configured: VmInfo["configured"] = new Map();
  for (const [kind, entries] of [["pci", config.devices] as const, ["block", config.disks] as const]) {
    for (const entry of Array.isArray(entries) ? entries : []) {
      if (typeof entry?.id !== "string") continue;
      configured.set(entry.id, { kind, path: String(entry.path), writable: kind === "block" && !entry.readonly });
    }
  }
  const nodes = booted ? Object.entries(device_tree ?? {}) : [];
  // A disk that was refused for want of a slot stays in the tree, on no bus, and cannot be removed.
  const plugged = new Set(nodes.filter(([, node]) => node?.pci_bdf || node?.parent).map(([id]) => id));
  const usedSlots = nodes.filter(([, node]) => String(node?.pci_bdf).startsWith("0000:")).length;
  const landlock = config.landlock_enable === true;
  return { booted, configured, plugged, full: usedSlots >= DEVICE_SLOTS, landlock, vsockSocket: config.vsock?.socket };
}
