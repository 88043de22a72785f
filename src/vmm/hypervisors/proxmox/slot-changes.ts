// Adding slots to a VM's config, and removing them.
import { Failure } from "../../../common/failure.ts";
import type { ProxmoxNode } from "./node.ts";
import { HOST_SLOT, SLOT_INDEXES, slotsIn } from "./slots.ts";
import { type PveConfig, whyNoSlots } from "./vm-config.ts";

const NO_MIGRATION = "like any host device, a slot stops live migration";

interface SlotChange {
  name: string;
  config: PveConfig;
  /** How many slots the VM is to have. */
  count: number;
  /** The indexes of those that have a device. */
  inUse: readonly number[];
}

function slotsCommand(name: string, count: number): string {
  return `vhotplugcli vmm slots --vm ${name} ${count}`;
}

/** Resolves to what the user should know of the change. */
export async function changeSlots(node: ProxmoxNode, { name, config, count, inUse }: SlotChange): Promise<string> {
  const { vmid, current, next } = config;
  const slots = slotsIn(next, HOST_SLOT);
  if (count === slots.length) return `${name} has ${count} USB slots already`;
  const isMore = count > slots.length;
  const obstacle = isMore && whyNoSlots(config);
  if (obstacle) throw new Failure("unsupported", `${name} cannot have USB slots, because ${obstacle}`);
  const candidates = isMore
    ? SLOT_INDEXES.filter((index) => !current[`usb${index}`] && !next[`usb${index}`])
    : slots.filter((index) => !inUse.includes(index)).reverse();
  const needed = Math.abs(count - slots.length);
  if (candidates.length < needed) {
    throw isMore
      ? new Failure("limit_exceeded", `${name} has room for ${slots.length + candidates.length} USB slots at most`)
      : new Failure("in_use", `${inUse.length} of the USB slots of ${name} are in use; detach their devices first`);
  }
  const keys = candidates.slice(0, needed).map((index) => `usb${index}`);
  await node.set(
    config,
    isMore ? keys.flatMap((key) => [`--${key}`, `host=${HOST_SLOT.host}`]) : ["--delete", `${keys}`],
  );

  const after = await node.config(vmid);
  const when = keys.some((key) => after.current[key] !== after.next[key]) ? ", from its next start" : "";
  const change = `${keys.join(", ")} in the config of ${name}${when}`;
  return isMore
    ? `Reserved ${change}; ${NO_MIGRATION}. To undo: ${slotsCommand(name, slots.length)}`
    : `Freed ${change}`;
}

/** For a running VM with no free slot. Only `no_free_port` means that one more slot would help at once. */
export function noFreeSlot(name: string, config: PveConfig, hasSlots: boolean): Failure {
  const [now, next] = [slotsIn(config.current, HOST_SLOT).length, slotsIn(config.next, HOST_SLOT).length];
  const obstacle = whyNoSlots(config);
  if (obstacle) return new Failure("unsupported", `${name} cannot have USB slots, because ${obstacle}`);
  if (next > now || (now > 0 && !hasSlots)) {
    return new Failure("unsupported", `${name} gets its USB slots at its next start; restart it from Proxmox`);
  }
  const fix = `reserve one with \`${slotsCommand(name, next + 1)}\` (${NO_MIGRATION})`;
  return new Failure("no_free_port", `${name} has no free USB slot; ${fix}`);
}
