import { messageOf } from "../common/failure.ts";
import { KeyedQueues } from "../common/serial-queue.ts";
import { withTimeout } from "../common/wait.ts";
import type { Config } from "../config/config.ts";
import type { BrokerEvent, Control } from "./control.ts";
import type { DeviceRecord } from "./desired/device-table.ts";
import { queueKeyOf } from "./queue-key.ts";
import { viewOfVm } from "./status/publisher.ts";
import { type BrokerEnvironment, type Components, createComponents } from "./wiring.ts";

/** How long a VM that does not answer may hold up the first moves, while the others say what they hold. */
const FIRST_REFRESH_MS = 1000;

export interface BrokerOptions extends BrokerEnvironment {
  config: Config;
  attachConnected: boolean;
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
    this.control = this.createControl();
  }

  /** Resolves once the devices are known, and the VMs have said what they hold or taken too long. */
  async start(): Promise<void> {
    const { table, vms, handovers, usbGuard, triggers } = this.components;
    await usbGuard.apply(this.config.usbAuthorization.enable);
    const devices = await this.options.host.start(triggers);
    vms.configure(this.config);
    for (const { undo } of handovers.all()) if (undo.vm) vms.markUncertain(undo.vm, undo.device.id);
    triggers.addExisting(devices, this.options.attachConnected);

    const refreshed = Promise.all(vms.all().map((vm) => vm.idle()));
    await withTimeout(refreshed, FIRST_REFRESH_MS, () => new Error("a VM is slow")).catch(() => {});
    this.started = true;
    const known = [...handovers.all().map(({ undo }) => undo.device), ...table.all().map(({ device }) => device)];
    for (const device of known) void this.queues.of(queueKeyOf(device)).runCoalesced();
    this.endUnwatchedSleep();
  }

  /** Only the devices whose verdict or attach options change are moved. */
  async configure(config: Config): Promise<void> {
    const { prompts, vms, handovers, usbGuard, triggers } = this.components;
    const { enable } = config.usbAuthorization;
    const guardChanged = enable !== this.config.usbAuthorization.enable;
    await this.options.host.configure(config);
    triggers.applyConfig(() => {
      this.config = config;
      vms.configure(config);
      if (guardChanged) handovers.requireAdoption();
    });
    // Otherwise a pause would still be in force when authorization is turned on again.
    if (guardChanged && prompts.pausedUntil !== null) prompts.pause(0);
    if (guardChanged || usbGuard.read().problem) await usbGuard.apply(enable);
    this.endUnwatchedSleep();
    this.emit({ type: "settings" });
  }

  /** Takes a config that differs only in its VMs. The devices that this does not concern stay as they are. */
  setVms(config: Config): void {
    this.config = config;
    this.components.vms.configure(config);
    this.components.triggers.usageChanged();
    this.emit({ type: "settings" });
  }

  /** Devices stay where they are. */
  close(): void {
    const { reconciler, prompts, vms, usbGuard, retries, starts } = this.components;
    for (const part of [reconciler, prompts, vms, usbGuard, this.options.host, retries, starts]) part.close();
  }

  private createControl(): Control {
    const { table, prompts, answers, vms, usbGuard, requests, loans, sleep, suspendedCards, publisher, triggers } =
      this.components;
    return {
      devices: () => table.all().map((record) => publisher.viewOf(record)),
      device: (id) => {
        const record = table.get(id);
        return record && publisher.viewOf(record);
      },
      vms: () => vms.configured().map(viewOfVm),
      subscribe: (listener) => {
        this.listeners.add(listener);
        return () => this.listeners.delete(listener);
      },
      attach: (id, vm, by = "host") => requests.attach(id, vm, by),
      detach: (id, by = "host") => requests.detach(id, by),
      release: (id, by = "host") =>
        table.get(id)?.device.kind === "usb" ? loans.release(id) : requests.release(id, by),
      lend: (id, vm, permanent) => loans.lend(id, vm, permanent),
      loanRefusal: (id) => loans.refusal(id),
      isAllowedOnHost: (id) => {
        const record = table.get(id);
        return record !== undefined && this.components.planner.isAllowedOnHost(record);
      },
      suspend: (ids, by = "host") => {
        for (const { device, vm } of ids.flatMap((id) => this.control.device(id) ?? [])) {
          if (device.kind === "pci" && vm !== null) suspendedCards.add(device, vm);
        }
        return requests.suspend(ids, by);
      },
      resume: (ids, by = "host") => requests.resume(ids, by),
      requireCardsBack: (vm) => suspendedCards.requireBack(vm, this.control.devices()),
      reserve: (vm, by = "host") => this.components.launches.reserve(vm, by),
      beforeStart: (vm) => this.components.launches.beforeStart(vm),
      afterStop: (vm) => this.components.launches.afterStop(vm),
      resetUsb: (id, by = "host") => requests.resetUsb(id, by),
      beforeSleep: async (timeoutMs) => (await sleep.begin(timeoutMs)).map((record) => publisher.viewOf(record)),
      afterWake: () => sleep.end(),
      screenChanged: (screen) => this.components.screenLock.update(screen),
      screen: () => this.components.screenLock.screen,
      prompts: () => prompts.all(),
      respond: async (nonce, answer) => requests.answer(prompts.askedWith(nonce).device.id, answer),
      answer: (id, answer) => requests.answer(id, answer),
      rememberedAnswers: () => answers.all(),
      forgetAnswer: async (id) => {
        prompts.forget(id);
        triggers.usageChanged();
      },
      pauseProtection: (seconds) => prompts.pause(seconds),
      protection: () => ({ ...usbGuard.read(), pausedUntil: prompts.pausedUntil }),
    };
  }

  /** Without `detachOnSleep` nobody reports the wake, so a suspension for sleep would never end. */
  private endUnwatchedSleep(): void {
    // A device that cannot return says so in its state and in the log.
    if (!this.config.general.detachOnSleep) this.components.sleep.end().catch(() => {});
  }

  /** Has the reconciler look at the device, and at the others in its queue. Resolves once it has. */
  private enqueue({ device }: DeviceRecord): Promise<void> {
    const { table, planner } = this.components;
    const key = queueKeyOf(device);
    for (const record of table.inQueue(key)) planner.invalidate(record);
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
  }
}
