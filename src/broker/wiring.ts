import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import type { Host } from "../devices/host.ts";
import type { VmConfig } from "../model/config.ts";
import type { RememberedAnswer } from "../policy/answers.ts";
import { Choices } from "../state/choices.ts";
import type { ChoiceTable } from "../state/choices-format.ts";
import type { OpenJournal } from "../state/journal.ts";
import { SavedAnswers } from "../state/saved-answers.ts";
import type { Store } from "../state/store.ts";
import type { Backend, BackendContext } from "../vmm/backend.ts";
import { Handovers } from "./actual/handovers.ts";
import type { RunHook } from "./actual/hooks.ts";
import { UsbGuardState } from "./actual/usb-guard-state.ts";
import { Vms } from "./actual/vms.ts";
import type { BrokerEvent } from "./control.ts";
import { type DeviceRecord, DeviceTable } from "./desired/device-table.ts";
import { PendingRequests } from "./desired/pending-requests.ts";
import { Planner } from "./desired/planner.ts";
import { Prompts } from "./desired/prompts.ts";
import { ReplugTracker } from "./desired/replug-tracker.ts";
import { ScreenLock } from "./desired/screen-lock.ts";
import { VmStarts } from "./desired/vm-starts.ts";
import { Executor } from "./reconcile/executor.ts";
import { HookResets } from "./reconcile/hook-resets.ts";
import { Reconciler } from "./reconcile/reconciler.ts";
import { Retries } from "./reconcile/retries.ts";
import { Snapshots } from "./reconcile/snapshot.ts";
import { Launches } from "./requests/launches.ts";
import { Loans } from "./requests/loans.ts";
import { Mover } from "./requests/mover.ts";
import { Requests } from "./requests/requests.ts";
import { Sleep } from "./requests/sleep.ts";
import { SuspendedCards } from "./requests/suspended-cards.ts";
import { StatusPublisher } from "./status/publisher.ts";
import { Triggers } from "./triggers.ts";

/** All that the broker uses outside itself. */
export interface BrokerEnvironment {
  host: Host;
  openBackend(context: BackendContext): Promise<Backend>;
  mistakeInAddress?(vm: VmConfig): Promise<string | null>;
  runHook: RunHook;
  stores: { choices: Store<ChoiceTable>; answers: Store<readonly RememberedAnswer[]> };
  openJournal: OpenJournal;
  log: Log;
}

/** What `Broker` itself gives to the classes that it is made of. */
interface BrokerCallbacks {
  config(): Config;
  emit(event: BrokerEvent): void;
  enqueue(record: DeviceRecord): Promise<void>;
  exclusively(record: DeviceRecord, job: () => Promise<void>): Promise<void>;
}

/** The classes that `Broker` calls. */
export interface Components {
  table: DeviceTable;
  planner: Planner;
  prompts: Prompts;
  screenLock: ScreenLock;
  answers: SavedAnswers;
  vms: Vms;
  handovers: Handovers;
  usbGuard: UsbGuardState;
  retries: Retries;
  reconciler: Reconciler;
  requests: Requests;
  starts: VmStarts;
  launches: Launches;
  loans: Loans;
  sleep: Sleep;
  suspendedCards: SuspendedCards;
  publisher: StatusPublisher;
  triggers: Triggers;
}

export function createComponents(environment: BrokerEnvironment, callbacks: BrokerCallbacks): Components {
  const { host, openBackend, runHook, stores, openJournal, log } = environment;
  const { config, emit, enqueue, exclusively } = callbacks;
  const table = new DeviceTable(openJournal("intents"), log);

  // Actual state
  const vms = new Vms(
    {
      host,
      log,
      openBackend: (vm, changed) => openBackend({ vm, general: config().general, log, openJournal, changed }),
      mistakeInAddress: environment.mistakeInAddress,
      presentDevices: () => table.all().map(({ device }) => device),
      deviceOf: (id) => table.get(id)?.device,
      refreshed: (vm, change) => {
        if (vm.state === "running" && (change.previous !== "running" || change.restarted)) starts.end(vm.name);
        triggers.vmRefreshed(vm, change);
      },
      portFreed: (vm) => triggers.portFreed(vm),
    },
    openJournal("vm-runs"),
  );
  const handovers = new Handovers(openJournal("leases"), host, runHook, log);
  const usbGuard = new UsbGuardState(host.usbGuard, () => {
    triggers.usageChanged();
    emit({ type: "settings" });
  });

  // Desired state
  // A device that is moved to another port can appear there before udev reports that it left, so the kernel is asked.
  const choices = new Choices(stores.choices, (identity) =>
    table.withIdentity(identity).flatMap(({ device }) => (host.isPresent(device) ? device : [])),
  );
  const answers = new SavedAnswers(stores.answers);
  const pending = new PendingRequests();
  const replugs = new ReplugTracker();
  const prompts = new Prompts({ config, table, choices, answers, replugs, log, emit, enqueue });
  const screenLock = new ScreenLock({ config, table, log, emit, enqueue });
  const holderNames = (id: string): string[] => vms.holders(id).flatMap((vm) => (vm.removedFromConfig ? [] : vm.name));
  const foreignHolder = (id: string): string | undefined =>
    vms.holders(id).find((vm) => vm.attachmentOf(id)?.ours === false)?.name;
  const starts: VmStarts = new VmStarts(
    openJournal("starting-vms"),
    log,
    () => triggers.usageChanged(),
    (vm) => vms.named(vm)?.refresh(),
  );
  const planner = new Planner({
    config,
    host,
    table,
    choices,
    prompts,
    screenLock,
    pending,
    holderNames,
    foreignHolder,
    vmState: (name) => vms.named(name)?.state,
    isStopped: (vm) => vms.named(vm)?.state === "down" && !starts.has(vm),
  });

  // The loop
  const retries = new Retries(enqueue);
  const snapshots = new Snapshots({ config, usbGuard: host.usbGuard, table, planner, vms, handovers, retries });
  const hookResets = new HookResets({
    host,
    returned: (record, successor) => triggers.cardReturned(record, successor),
    lost: (record, successor) => {
      triggers.gone(record.device.id);
      if (successor) triggers.present(successor);
    },
  });
  const executor = new Executor({ host, table, planner, vms, handovers, usbGuard, hookResets });
  const publisher = new StatusPublisher({ snapshots, executor, prompts, log, emit });
  const reconciler = new Reconciler({ table, vms, handovers, snapshots, executor, retries, listener: publisher });

  // What sets the loop going
  const reasonOf = (record: DeviceRecord): string => publisher.viewOf(record).reason;
  const mover = new Mover({ table, planner, pending, vms, snapshots, retries, reasonOf, enqueue });
  const requests = new Requests({ config, host, table, pending, choices, prompts, vms, mover, exclusively });
  const launches = new Launches({ table, starts, mover, requests });
  const loans = new Loans({ config, host, vms, table, planner, prompts, mover, requests });
  const sleep = new Sleep({ table, pending, replugs, executor, mover });
  const suspendedCards = new SuspendedCards(openJournal("suspended-cards"), log);
  const triggers: Triggers = new Triggers({
    ...{ config, usbGuard: host.usbGuard, table, planner, replugs, choices, answers, vms, handovers },
    ...{ executor, hookResets, retries, sleep, screenLock, suspendedCards, publisher, log, enqueue },
  });
  return {
    ...{ table, planner, prompts, screenLock, answers, vms, handovers, usbGuard, starts, launches },
    ...{ retries, reconciler, requests, loans, sleep, suspendedCards, publisher, triggers },
  };
}
