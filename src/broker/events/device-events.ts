import type { HostListener } from "../../devices/host.ts";
import type { Device } from "../../model/device.ts";
import { writeOrWarn } from "../../state/journal.ts";
import type { DeviceRecord } from "../desired/device-table.ts";
import type { Replugs } from "../desired/grants/replugs.ts";
import type { Context } from "../desired/owner.ts";
import type { Executor } from "../reconcile/executor.ts";
import type { HookResets } from "../reconcile/hook-resets.ts";
import type { Retries } from "../reconcile/retries.ts";
import type { StatusPublisher } from "../status/publisher.ts";

/** Keeps the table of devices as the host reports it, and tells the owners of holds and grants. */
export class DeviceEvents implements HostListener {
  constructor(
    private readonly context: Context,
    private readonly parts: {
      replugs: Replugs;
      executor: Pick<Executor, "unplugged">;
      hookResets: Pick<HookResets, "defersPlug" | "defersUnplug">;
      retries: Pick<Retries, "clear">;
      publisher: Pick<StatusPublisher, "connected" | "disconnected">;
    },
  ) {}

  /** For the devices that are there when the daemon starts. */
  addExisting(devices: readonly Device[]): void {
    const { table, grants } = this.context;
    const added = devices
      .filter((device) => !table.get(device.id))
      .map((device) =>
        table.add(device, (record, isKnown) => {
          for (const owner of this.context.owners) owner.found?.(record, isKnown);
        }),
      );
    table.forgetAbsent();
    for (const record of added) {
      // The VM that had it may have gone while no daemon ran.
      table.setMayLackDrivers(record, grants.find(record, "choice") !== undefined);
      this.recognize(record.device, "unknown");
    }
  }

  present(device: Device): void {
    const { table, enqueue } = this.context;
    const { replugs, hookResets, publisher } = this.parts;
    if (hookResets.defersPlug(device)) return;
    const known = table.get(device.id);
    if (known) {
      // If it changes its IOMMU group, the old group may be free to move now.
      void enqueue(known);
      table.setDevice(known, device);
      void enqueue(known);
      return;
    }
    const added = table.add(device, (record) => {
      const { predecessor, isBack } = replugs.inherit(record);
      for (const owner of this.context.owners) owner.plugged?.(record, isBack);
      this.recognize(device, predecessor);
    });
    void enqueue(added);
    publisher.connected(added);
  }

  gone(id: string): void {
    const { table, vms, savedAnswers, log, enqueue, lastPlanOf } = this.context;
    const { replugs, executor, hookResets, retries, publisher } = this.parts;
    const record = hookResets.defersUnplug(id) ? undefined : table.get(id);
    if (!record) return;
    replugs.noteUnplug(record, lastPlanOf(record));
    table.remove(record);
    executor.unplugged(record);
    retries.clear(record);
    vms.removeStale(id);
    writeOrWarn(log, () => savedAnswers.markSeen([record.device], { loansOnly: true }));
    publisher.disconnected(record);
    void enqueue(record);
  }

  /** A hook has removed a card, and a rescan has found it again. It keeps its record, and the hooks that have run. */
  async cardReturned(record: DeviceRecord, successor: Device): Promise<void> {
    const { table, vms, handovers, enqueue } = this.context;
    const removed = record.device;
    table.setDevice(record, successor);
    vms.removeStale(removed.id);
    this.parts.publisher.disconnected(record, removed);
    this.parts.publisher.connected(record);
    const handover = handovers.of(removed.id);
    if (handover) await handovers.transfer(handover, successor);
    void enqueue(record);
  }

  usageChanged(): void {
    this.context.enqueueAll();
  }

  woke(): void {
    this.parts.replugs.noteWake();
  }

  private recognize(device: Device, predecessor: Device | null | "unknown"): void {
    const { choices, savedAnswers, log } = this.context;
    writeOrWarn(log, () => choices.notice(device, predecessor));
    writeOrWarn(log, () => savedAnswers.markSeen([device]));
  }
}
