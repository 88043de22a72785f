import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { HostListener, UsbGuard } from "../devices/host.ts";
import type { Settings } from "../model/config.ts";
import type { Device } from "../model/device.ts";
import type { Choices } from "../state/choices.ts";
import type { SavedAnswers } from "../state/saved-answers.ts";
import type { Handovers } from "./actual/handovers.ts";
import type { Vm, VmChange } from "./actual/vm.ts";
import { isHandedTo, type Vms } from "./actual/vms.ts";
import type { DeviceRecord, DeviceTable } from "./desired/device-table.ts";
import { allowedVms } from "./desired/goal.ts";
import { FRESH_INTENT, type Intent } from "./desired/intent.ts";
import type { Planner } from "./desired/planner.ts";
import type { ReplugTracker } from "./desired/replug-tracker.ts";
import type { ScreenLock } from "./desired/screen-lock.ts";
import type { Executor } from "./reconcile/executor.ts";
import type { HookResets } from "./reconcile/hook-resets.ts";
import type { Retries } from "./reconcile/retries.ts";
import type { Sleep } from "./requests/sleep.ts";
import type { SuspendedCards } from "./requests/suspended-cards.ts";
import type { StatusPublisher } from "./status/publisher.ts";

export interface TriggersOptions {
  config(): Settings;
  usbGuard: Pick<UsbGuard, "isAuthorized">;
  table: DeviceTable;
  planner: Planner;
  replugs: ReplugTracker;
  screenLock: Pick<ScreenLock, "isLocked" | "reconsider">;
  choices: Choices;
  answers: SavedAnswers;
  vms: Vms;
  handovers: Handovers;
  executor: Pick<Executor, "unplugged">;
  hookResets: Pick<HookResets, "holdBackPlug" | "holdBackUnplug">;
  retries: Retries;
  sleep: Pick<Sleep, "pendingSuspension">;
  suspendedCards: Pick<SuspendedCards, "forgetVm">;
  publisher: StatusPublisher;
  log: Log;
  enqueue(record: DeviceRecord): void;
}

/** Takes note of what happens on the host, in the VMs and in the config, and queues the devices that it concerns. */
export class Triggers implements HostListener {
  constructor(private readonly options: TriggersOptions) {}

  /** For the devices that are there when the daemon starts. */
  addExisting(devices: readonly Device[], attachConnected: boolean): void {
    const { table } = this.options;
    const added = devices
      .filter((device) => !table.get(device.id))
      .map((device) => {
        const saved = table.savedIntent(device) ?? this.intentAtStart(device);
        return table.add(device, attachConnected ? { ...saved, managed: true, mustChoose: false } : saved);
      });
    table.forgetAbsent();
    for (const record of added) {
      // The VM that had it may have gone while no daemon ran.
      table.setMayLackDrivers(record, record.intent.vm !== null);
      this.updateAllowance(record);
      this.recognize(record.device, "unknown");
    }
  }

  present(device: Device): void {
    const { config, table, replugs, screenLock, hookResets, sleep, publisher, enqueue } = this.options;
    if (hookResets.holdBackPlug(device)) return;
    const known = table.get(device.id);
    if (known) {
      // If it changes its IOMMU group, the old group may be free to move now.
      enqueue(known);
      table.setDevice(known, device);
      enqueue(known);
      return;
    }
    const { predecessor, carriedOver, workedBeforeSleep } = replugs.notePlug(device);
    const intent: Intent = { ...FRESH_INTENT, mustChoose: true, ...carriedOver, ...sleep.pendingSuspension };
    if (device.kind === "usb" && config().usbAuthorization.enable) intent.allowedAtStart = false;
    if (device.kind === "usb" && screenLock.isLocked) {
      // Nobody can answer a prompt at the lock screen, so a keyboard that is back after a sleep must need none.
      if (workedBeforeSleep) intent.allowedAtStart = workedBeforeSleep.allowedAtStart;
      else intent.pluggedWhileLocked = true;
    }
    const record = table.add(device, intent);
    this.recognize(device, predecessor ?? null);
    enqueue(record);
    publisher.connected(record);
  }

  gone(id: string): void {
    const { table, planner, replugs, vms, executor, hookResets, retries, publisher, enqueue } = this.options;
    if (hookResets.holdBackUnplug(id)) return;
    const record = table.get(id);
    if (!record) return;
    replugs.noteUnplug(record, planner.lastPlanOf(record));
    table.remove(record);
    executor.unplugged(record);
    retries.clear(record);
    vms.removeStale(id);
    publisher.disconnected(record);
    enqueue(record);
  }

  /** A hook has removed a card, and a rescan has found it again. It keeps its record, and the hooks that have run. */
  async cardReturned(record: DeviceRecord, successor: Device): Promise<void> {
    const { table, vms, handovers, publisher, enqueue } = this.options;
    const removed = record.device;
    table.setDevice(record, successor);
    vms.removeStale(removed.id);
    publisher.disconnected(record, removed);
    publisher.connected(record);
    const handover = handovers.of(removed.id);
    if (handover) await handovers.transfer(handover, successor);
    enqueue(record);
  }

  usageChanged(): void {
    for (const record of this.options.table.all()) this.options.enqueue(record);
  }

  woke(): void {
    this.options.replugs.noteWake();
  }

  vmRefreshed(vm: Vm, { previous, hinted, freed, restarted, left = [] }: VmChange): void {
    const { table, planner, retries, suspendedCards, publisher, enqueue } = this.options;
    const changed = previous !== vm.state;
    const startedOrStopped = restarted || (changed && previous !== "unknown" && [previous, vm.state].includes("down"));
    if (changed) publisher.vmChanged(vm);
    if (freed) this.portFreed(vm);
    for (const id of left) this.noteLeft(id, vm, vm.state === "running" && !startedOrStopped);
    if (startedOrStopped && vm.state !== "down") suspendedCards.forgetVm(vm.name);

    for (const record of table.all().filter((one) => this.concerns(vm, one))) {
      const { suspended, suspendedBy } = record.intent;
      // A suspend request is for one run of the VM: callers restart a VM to get its devices back.
      if (startedOrStopped && suspended && suspendedBy !== "sleep" && planner.planOf(record).goal.vm === vm.name) {
        table.setIntent(record, { suspended: false, ...this.options.sleep.pendingSuspension });
      }
      if (changed && vm.state !== "down") this.keepOutIfAsleep(record);
      if (record.intent.foundIn === vm.name && (startedOrStopped || vm.state === "down")) {
        table.setIntent(record, { foundIn: undefined });
      }
      for (const member of table.groupOf(record)) {
        if (startedOrStopped) retries.clear(member);
        else if (hinted || changed) retries.scheduleRetry(member);
      }
      enqueue(record);
    }
  }

  portFreed(vm: Vm): void {
    this.options.retries.retryAll("no_free_port", vm.name);
    // The device that left may be the disk that another one overlaps.
    this.options.retries.retryAll("in_use");
  }

  /** `change` puts a new config in force. A device that was left alone is moved only if its verdict differs now. */
  applyConfig(change: () => void): void {
    const { table, planner, retries, enqueue } = this.options;
    const destinations = (record: DeviceRecord): string => {
      planner.invalidate(record);
      return JSON.stringify(allowedVms(planner.planOf(record).verdict));
    };
    const before = new Map(table.all().map((record) => [record, destinations(record)]));
    change();
    this.options.screenLock.reconsider();
    for (const [record, earlier] of before) {
      this.updateAllowance(record);
      if (destinations(record) !== earlier) {
        table.setIntent(record, { managed: true });
        table.setMayLackDrivers(record, true);
      }
      retries.clear(record);
      enqueue(record);
    }
  }

  /** A device has left a VM without a detach. */
  private noteLeft(id: string, vm: Vm, isStillRunning: boolean): void {
    const { table, planner, retries, enqueue } = this.options;
    const record = table.get(id);
    if (!record) return;
    table.setMayLackDrivers(record, true);
    const goal = planner.lastPlanOf(record)?.goal;
    if (isStillRunning && goal?.place === "vm" && goal.vm === vm.name) retries.noteLoss(record, goal);
    enqueue(record);
  }

  /**
   * For a device that no daemon has seen. If the kernel holds it back, it may have come while the screen was locked.
   */
  private intentAtStart(device: Device): Intent {
    const { handovers, screenLock, usbGuard } = this.options;
    const managed = handovers.of(device.id) !== undefined;
    const isNew = device.kind === "usb" && screenLock.isLocked && !managed && !usbGuard.isAuthorized(device);
    return { ...FRESH_INTENT, managed, ...(isNew && { pluggedWhileLocked: true }) };
  }

  /** With `chooseVm: running`, a device that was the host's when the sleep began was not suspended with the others. */
  private keepOutIfAsleep(record: DeviceRecord): void {
    const { table, planner, vms, sleep } = this.options;
    if (!sleep.pendingSuspension.suspended || vms.holders(record.device.id).length > 0) return;
    planner.invalidate(record);
    const { verdict, goal } = planner.planOf(record);
    const followsRunning = verdict.to === "vm" && verdict.rule?.chooseVm === "running";
    if (followsRunning && goal.place === "vm") table.setIntent(record, sleep.pendingSuspension);
  }

  private concerns(vm: Vm, record: DeviceRecord): boolean {
    const { planner, handovers, publisher } = this.options;
    const { id } = record.device;
    const plan = planner.lastPlanOf(record);
    return (
      // A device with no plan yet may be suspended for this VM, which may have restarted while no daemon ran.
      (plan === undefined && record.intent.suspended) ||
      (plan !== undefined && allowedVms(plan.verdict).includes(vm.name)) ||
      publisher.publishedVmOf(record) === vm.name ||
      vm.attachmentOf(id) !== undefined ||
      isHandedTo(handovers.of(id), vm)
    );
  }

  /** A USB device that was in use when authorization began keeps its driver. Once that ends, it does not come back. */
  private updateAllowance(record: DeviceRecord): void {
    const { config, usbGuard, handovers, table } = this.options;
    const { device, intent } = record;
    if (device.kind !== "usb") return;
    const { enable, deauthorizeUnmatched } = config().usbAuthorization;
    const isAllowed = (): boolean =>
      intent.allowedAtStart !== false &&
      !deauthorizeUnmatched &&
      !handovers.of(device.id) &&
      usbGuard.isAuthorized(device);
    table.setIntent(record, { allowedAtStart: enable ? isAllowed() : undefined });
  }

  private recognize(device: Device, predecessor: Device | null | "unknown"): void {
    const { choices, answers, log } = this.options;
    try {
      choices.notice(device, predecessor);
      if (device.kind === "usb") answers.markSeen(device);
    } catch (error) {
      log.warn(messageOf(error));
    }
  }
}
