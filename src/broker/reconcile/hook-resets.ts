// A hook may reset its device so thoroughly that the kernel removes it and finds it again, under a new id.
// The usual workaround for AMD graphics cards does.
import { deviceGone, Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { Host, HostListener } from "../../devices/host.ts";
import { type Device, queueKeyOf } from "../../model/device.ts";
import type { DeviceRecord } from "../desired/device-table.ts";

/** How long a card may take to come back after the hook that removed it has ended. */
const RETURN_TIMEOUT_MS = 10_000;
const MAX_RESETS_IN_A_ROW = 3;

interface Watch {
  record: DeviceRecord;
  /** The card that has appeared at its address. */
  successor?: Device;
}

/** Hears what became of a card once its hook has ended. */
interface CardListener extends Pick<HostListener, "present" | "gone"> {
  cardReturned(record: DeviceRecord, successor: Device): Promise<void>;
}

/** Follows a card that a hook has reset to its new id. For other devices, it stops an endless loop of resets. */
export class HookResets {
  /** By identity, which for a card is its address. */
  private readonly watches = new Map<string, Watch>();
  /** By queue key. */
  private readonly resets = new Map<string, { identity: string; count: number }>();

  constructor(
    private readonly host: Pick<Host, "isPresent">,
    private readonly listener: () => CardListener,
  ) {}

  /** Runs a step that has a hook. The unplugs and plugs of the group's cards are deferred until it has ended. */
  async followCards(group: readonly DeviceRecord[], step: () => Promise<void>): Promise<void> {
    const watches = group.filter(({ device }) => device.kind === "pci").map((record): Watch => ({ record }));
    for (const watch of watches) this.watches.set(watch.record.device.identity, watch);
    try {
      await step();
    } finally {
      if (watches.length > 0) await this.finish(watches);
    }
  }

  defersPlug(device: Device): boolean {
    const watch = this.watches.get(device.identity);
    if (!watch || watch.record.device.id === device.id) return false;
    watch.successor = device;
    return true;
  }

  defersUnplug(id: string): boolean {
    for (const watch of this.watches.values()) {
      if (watch.successor?.id === id) watch.successor = undefined;
      else if (watch.record.device.id !== id) continue;
      return true;
    }
    return false;
  }

  /**
   * Runs a hook on the way into a VM. A device that comes back has a new node, which the hook has not seen, so it
   * starts over. Throws instead once that has happened several times in a row.
   */
  async limitRestarts(device: Device, hook: () => Promise<void>): Promise<void> {
    // udev may not have reported the unplug yet, and the hook is not to blame for that.
    if (!this.host.isPresent(device)) throw deviceGone(device);
    const key = queueKeyOf(device);
    const earlier = this.resets.get(key);
    const count = earlier?.identity === device.identity ? earlier.count : 0;
    if (count >= MAX_RESETS_IN_A_ROW) {
      this.resets.delete(key);
      throw new Failure("hook_failed", `it disappeared while its hook ran, ${count} times in a row`);
    }
    try {
      await hook();
    } finally {
      if (!this.host.isPresent(device)) this.resets.set(key, { identity: device.identity, count: count + 1 });
    }
  }

  noteAttached(device: Device): void {
    this.resets.delete(queueKeyOf(device));
  }

  private async finish(watches: Watch[]): Promise<void> {
    const { host } = this;
    const listener = this.listener();
    const isThere = ({ record, successor }: Watch): boolean => host.isPresent(successor ?? record.device);
    await waitUntil(() => watches.every(isThere), RETURN_TIMEOUT_MS);
    const transfers = watches.map(async ({ record, successor }) => {
      this.watches.delete(record.device.identity);
      if (successor && isSameModel(record.device, successor)) return listener.cardReturned(record, successor);
      if (host.isPresent(record.device)) return;
      listener.gone(record.device.id);
      if (successor) listener.present(successor);
    });
    await Promise.all(transfers);
  }
}

function isSameModel(a: Device, b: Device): boolean {
  return a.kind === "pci" && b.kind === "pci" && a.vendorId === b.vendorId && a.deviceId === b.deviceId;
}
