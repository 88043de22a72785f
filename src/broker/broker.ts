import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { KeyedQueues } from "../common/serial-queue.ts";
import { withTimeout } from "../common/wait.ts";
import type { Config } from "../config/config.ts";
import type { Host } from "../devices/host.ts";
import type { RememberedAnswer } from "../policy/answers.ts";
import { Choices } from "../state/choices.ts";
import type { ChoiceTable } from "../state/choices-format.ts";
import type { OpenJournal } from "../state/journal.ts";
import { SavedAnswers } from "../state/saved-answers.ts";
import type { Store } from "../state/store.ts";
import type { Backend, BackendContext } from "../vmm/backend.ts";
import { Leases } from "./actual/handovers.ts";
import type { RunHook } from "./actual/hooks.ts";
import { Fleet } from "./actual/vms.ts";
import type { BrokerEvent, Control } from "./control.ts";
import { type Entry, laneOf, Roster } from "./desired/device-table.ts";
import { Planner } from "./desired/planner.ts";
import { Approvals } from "./desired/prompts.ts";
import { Succession } from "./desired/replug-tracker.ts";
import type { Parts } from "./parts.ts";
import { Reconciler } from "./reconcile/reconciler.ts";
import { clearSetback, Setbacks } from "./reconcile/retries.ts";
import { Requests } from "./requests/requests.ts";
import { Announcer, viewOfVm } from "./status/publisher.ts";
import { Hints } from "./triggers.ts";

/** How long a VM that does not answer may hold up the first moves, while the others say what they hold. */
const FIRST_SURVEY_MS = 1000;

export interface BrokerOptions {
  config: Config;
  attachConnected: boolean;
  host: Host;
  openBackend(context: BackendContext): Promise<Backend>;
  runHook: RunHook;
  stores: { choices: Store<ChoiceTable>; answers: Store<readonly RememberedAnswer[]> };
  openJournal: OpenJournal;
  log: Log;
  sleepClock?: () => number;
}

/** Keeps every device where it belongs. It touches nothing until `start`. */
export class Broker {
  readonly control: Control;
  private config: Config;
  private readonly parts: Parts;
  private readonly approvals: Approvals;
  private readonly reconciler: Reconciler;
  private readonly hints: Hints;
  private readonly listeners = new Set<(event: BrokerEvent) => void>();
  private readonly lanes = new KeyedQueues((lane) => this.reconcile(lane));
  private started = false;
  private isGuarding = false;

  constructor(private readonly options: BrokerOptions) {
    this.config = options.config;
    const parts = this.assembleParts();
    const approvals = new Approvals(parts);
    const planner = new Planner(parts, approvals);
    const announcer = new Announcer(parts, approvals);
    const setbacks = new Setbacks(parts.wake);
    const succession = new Succession(options.sleepClock);
    const requests = new Requests(parts, planner, announcer, approvals, ({ device }, job) =>
      this.lanes.of(laneOf(device)).run(job),
    );
    this.parts = parts;
    this.approvals = approvals;
    this.reconciler = new Reconciler(parts, planner, announcer, setbacks);
    this.hints = new Hints(parts, planner, announcer, setbacks, succession);
    this.control = {
      devices: () =>
        parts.roster.all().map((entry) => {
          planner.refresh(entry);
          return announcer.viewOf(entry);
        }),
      vms: () => parts.fleet.configured().map(viewOfVm),
      subscribe: (listener) => {
        this.listeners.add(listener);
        return () => this.listeners.delete(listener);
      },
      attach: (id, vm) => requests.attach(id, vm),
      detach: (id) => requests.detach(id),
      release: (id) => requests.release(id),
      suspend: (ids) => requests.suspend(ids),
      resume: (ids) => {
        succession.noteWake();
        return requests.resume(ids);
      },
      reserve: (vm) => requests.reserve(vm),
      resetUsb: (id) => requests.resetUsb(id),
      prompts: () => approvals.prompts(),
      respond: async (nonce, answer) => requests.rule(approvals.askedWith(nonce).device.id, answer),
      rule: (id, answer) => requests.rule(id, answer),
      rememberedAnswers: () => parts.answers.all(),
      forgetAnswer: async (id) => {
        approvals.forget(id);
        this.hints.usageChanged();
      },
      pauseProtection: (seconds) => approvals.pause(seconds),
      protection: () => ({ enabled: this.isGuarding, pausedUntil: approvals.pausedUntil }),
    };
  }

  /** Resolves once the devices are known, and the VMs have said what they hold or taken too long. */
  async start(): Promise<void> {
    const { host, fleet, leases, roster } = this.parts;
    await this.applyGuard();
    const devices = await host.start(this.hints);
    fleet.configure(this.config);
    for (const { debts } of leases.all()) if (debts.vm) fleet.suspect(debts.vm, debts.device.id);
    this.hints.enrol(devices, this.options.attachConnected);

    const surveys = Promise.all(fleet.all().map((vm) => vm.idle()));
    await withTimeout(surveys, FIRST_SURVEY_MS, () => new Error("a VM is slow")).catch(() => {});
    this.started = true;
    const known = [...leases.all().map(({ debts }) => debts.device), ...roster.all().map(({ device }) => device)];
    for (const device of known) void this.lanes.of(laneOf(device)).runCoalesced();
  }

  /** Only the devices whose verdict changes are moved. */
  async configure(config: Config): Promise<void> {
    const { host, fleet, leases, emit } = this.parts;
    const wasGuarded = this.config.usbAuthorization.enable;
    await host.configure(config);
    const guardChanged = wasGuarded !== config.usbAuthorization.enable;
    this.hints.reconsider(() => {
      this.config = config;
      fleet.configure(config);
      // Adopting them again puts the hand-over's new terms in force.
      if (guardChanged) for (const lease of leases.all()) lease.inUse = false;
    });
    // A device that is just being blocked would stay so after the others were let in.
    if (guardChanged && wasGuarded) await this.reconciler.guardIdle();
    if (guardChanged || this.isGuarding !== wasGuarded) await this.applyGuard();
    emit({ type: "settings" });
  }

  /** Devices stay where they are. */
  close(): void {
    this.reconciler.close();
    this.approvals.close();
    this.parts.fleet.close();
    this.parts.host.close();
    for (const entry of this.parts.roster.all()) clearSetback(entry);
  }

  private assembleParts(): Parts {
    const { host, log, openJournal, stores, runHook, openBackend } = this.options;
    const roster = new Roster(openJournal("intents"), log);
    return {
      config: () => this.config,
      host,
      roster,
      fleet: new Fleet({
        log,
        openBackend: (vm, changed) => openBackend({ vm, general: this.config.general, log, openJournal, changed }),
        presentDevices: () => roster.all().map(({ device }) => device),
        isPresent: (id) => roster.get(id) !== undefined,
        report: (vm, news) => this.hints.vmReported(vm, news),
      }),
      leases: new Leases(openJournal("leases"), host, runHook, log),
      choices: new Choices(stores.choices, (device) => roster.twinsOf(device)),
      answers: new SavedAnswers(stores.answers),
      log,
      emit: (event) => this.emit(event),
      wake: (entry) => this.wake(entry),
    };
  }

  private wake({ device }: Entry): Promise<void> {
    for (const member of this.parts.roster.inLane(laneOf(device))) member.stale = true;
    return this.lanes.of(laneOf(device)).runCoalesced();
  }

  private async reconcile(lane: string): Promise<void> {
    try {
      if (this.started) await this.reconciler.reconcile(lane);
    } catch (error) {
      this.parts.log.error(`Cannot handle ${lane}: ${error instanceof Error ? error.stack : error}`);
    }
  }

  private emit(event: BrokerEvent): void {
    for (const listener of this.listeners) {
      try {
        listener(event);
      } catch (error) {
        this.parts.log.error(`Cannot pass on a ${event.type} event: ${messageOf(error)}`);
      }
    }
  }

  private async applyGuard(): Promise<void> {
    const { host, log } = this.parts;
    const { enable } = this.config.usbAuthorization;
    this.isGuarding = false;
    try {
      if (enable) host.usbGuard.enable();
      else await host.usbGuard.restore();
      this.isGuarding = enable;
    } catch (error) {
      log.error(`Cannot set the defaults for USB authorization: ${messageOf(error)}`);
    }
  }
}
