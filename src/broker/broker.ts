import { messageOf } from "../common/failure.ts";
import { KeyedQueues } from "../common/serial-queue.ts";
import { within } from "../common/wait.ts";
import type { Config } from "../config/config.ts";
import { queueKeyOf } from "../model/device.ts";
import type { BrokerEvent, Control } from "./control.ts";
import { createControl } from "./create-control.ts";
import type { DeviceRecord } from "./desired/device-table.ts";
import { allowedVms, isHeldBy } from "./desired/goal.ts";
import { upgradeNotes } from "./desired/old-notes.ts";
import { type BrokerEnvironment, type Components, createComponents } from "./wiring.ts";

/** How long a VM that does not answer may hold up the first moves, while the others say what they hold. */
const FIRST_REFRESH_MS = 1000;

export interface BrokerOptions extends BrokerEnvironment {
  config: Config;
}

/** Keeps every device where it belongs. It touches nothing until `start`. */
export class Broker {
  readonly control: Control;
  private config: Config;
  private readonly components: Components;
  private readonly listeners = new Set<(event: BrokerEvent) => void>();
  private readonly queues = new KeyedQueues((key) => this.reconcile(key));
  private started = false;

  constructor(private readonly options: BrokerOptions) {
    this.config = options.config;
    this.components = createComponents(options, {
      config: () => this.config,
      emit: (event) => this.emit(event),
      enqueue: (record) => this.enqueue(record),
      exclusively: ({ device }, job) => this.queues.of(queueKeyOf(device)).run(job),
    });
    this.control = createControl(this.components, this.listeners);
  }

  /** Resolves once the devices are known, and the VMs have said what they hold or taken too long. */
  async start(config: Config = this.config): Promise<void> {
    this.config = config;
    const { context, usbGuard, deviceEvents, notes, sleep } = this.components;
    const { vms, handovers, owners } = context;
    upgradeNotes(notes, sleep, this.options.log);
    await usbGuard.apply(this.config.usbAuthorization.enable);
    const devices = await this.options.host.start(deviceEvents);
    vms.configure(this.config);
    for (const { undo } of handovers.all()) if (undo.vm) vms.markUncertain(undo.vm, undo.device.id);
    deviceEvents.addExisting(devices);
    for (const owner of owners) owner.configured?.();

    await within(Promise.all(vms.all().map((vm) => vm.idle())), FIRST_REFRESH_MS);
    this.started = true;
    for (const { undo } of handovers.all()) void this.queues.of(queueKeyOf(undo.device)).runCoalesced();
    context.enqueueAll();
    this.components.loanStates.after({ type: "settings" });
    this.endUnwatchedSleep();
  }

  /** Only the devices whose verdict or attach options change are moved. Resolves to a warning for each that stays. */
  async configure(config: Config): Promise<string[]> {
    const { context, usbGuard, retries, newcomers, mover, publisher } = this.components;
    const { table, vms, handovers, owners } = context;
    const { enable } = config.usbAuthorization;
    const guardChanged = enable !== this.config.usbAuthorization.enable;
    await this.options.host.configure(config);
    const destinations = ({ device }: DeviceRecord): string =>
      allowedVms(mover.find(device.id).plan.verdict).join("\n");
    const before = new Map(table.all().map((record) => [record, destinations(record)]));
    this.config = config;
    vms.configure(config);
    if (guardChanged) handovers.requireAdoption();
    for (const [record, earlier] of before) {
      retries.clear(record);
      if (destinations(record) === earlier) continue;
      newcomers.ruleChanged(record);
      table.setMayLackDrivers(record, true);
    }
    for (const owner of owners) owner.configured?.();
    context.enqueueAll();
    if (guardChanged || usbGuard.read().problem) await usbGuard.apply(enable);
    this.endUnwatchedSleep();
    this.emit({ type: "settings" });
    return table.all().flatMap((record) => {
      const { device, plan, isInVm, hasArrived, storageBehind } = mover.snapshot(record);
      if (storageBehind && ["vm", "nowhere"].includes(plan.goal.place)) {
        return `${device.label} stays with the host while a VM can write to ${storageBehind.label}`;
      }
      if (!isHeldBy(plan, "storage") || !isInVm || hasArrived) return [];
      const { vm, reason } = publisher.viewOf(record);
      return `${device.label} stays in ${vm}: ${reason}`;
    });
  }

  /** Takes a config that differs only in its VMs, and plans every device again. */
  setVms(config: Config): void {
    this.config = config;
    this.components.context.vms.configure(config);
    this.components.answers.configured();
    this.components.context.enqueueAll();
    this.emit({ type: "settings" });
  }

  /** Devices stay where they are. */
  close(): void {
    const { context, reconciler, usbGuard, retries } = this.components;
    for (const part of [reconciler, ...context.owners, context.vms, usbGuard, context.host, retries]) part.close?.();
  }

  /** Without `detachOnSleep` nobody reports the wake, so the sleep would never end. */
  private endUnwatchedSleep(): void {
    // A device that cannot return says so in its state and in the log.
    if (!this.config.general.detachOnSleep) this.components.suspend.afterWake().catch(() => {});
  }

  private enqueue({ device }: DeviceRecord): Promise<void> {
    const { context, planner } = this.components;
    const key = queueKeyOf(device);
    for (const record of context.table.inQueue(key)) planner.invalidate(record);
    return this.queues.of(key).runCoalesced();
  }

  private async reconcile(queueKey: string): Promise<void> {
    try {
      if (this.started) await this.components.reconciler.reconcile(queueKey);
    } catch (error) {
      this.options.log.error(`Cannot handle ${queueKey}: ${error instanceof Error ? error.stack : error}`);
    }
  }

  private emit(event: BrokerEvent): void {
    for (const listener of this.listeners) {
      try {
        listener(event);
      } catch (error) {
        this.options.log.error(`Cannot pass on a ${event.type} event: ${messageOf(error)}`);
      }
    }
    if (this.started) this.components.loanStates.after(event);
  }
}
