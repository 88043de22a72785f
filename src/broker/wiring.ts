import type { VmConfig } from "../model/config.ts";
import { Choices } from "../state/choices.ts";
import type { ChoiceTable } from "../state/choices-format.ts";
import { type AnswerList, SavedAnswers } from "../state/saved-answers.ts";
import type { Store } from "../state/store.ts";
import type { Backend, BackendContext } from "../vmm/backend.ts";
import { Handovers } from "./actual/handovers.ts";
import type { RunHook } from "./actual/hooks.ts";
import { UsbGuardState } from "./actual/usb-guard-state.ts";
import { Vms } from "./actual/vms.ts";
import { DeviceTable, type Notes } from "./desired/device-table.ts";
import { Answers } from "./desired/grants/answers.ts";
import { Arrivals } from "./desired/grants/arrivals.ts";
import { Enrolment } from "./desired/grants/enrolment.ts";
import { FoundCards } from "./desired/grants/found-cards.ts";
import { Grants } from "./desired/grants/grants.ts";
import { Pause } from "./desired/grants/pause.ts";
import { Prompts } from "./desired/grants/prompts.ts";
import { Replugs } from "./desired/grants/replugs.ts";
import { Detaches } from "./desired/holds/detaches.ts";
import { Newcomers } from "./desired/holds/newcomers.ts";
import { Removal } from "./desired/holds/removal.ts";
import { Reservations } from "./desired/holds/reservations.ts";
import { ScreenLock } from "./desired/holds/screen-lock.ts";
import { Sleep } from "./desired/holds/sleep.ts";
import { ForeignDevices, WritableStorage } from "./desired/holds/stays.ts";
import { Suspensions } from "./desired/holds/suspensions.ts";
import { VmStarts } from "./desired/holds/vm-starts.ts";
import type { Context } from "./desired/owner.ts";
import { PendingRequests } from "./desired/pending-requests.ts";
import { Planner } from "./desired/planner.ts";
import { DeviceEvents } from "./events/device-events.ts";
import { VmEvents } from "./events/vm-events.ts";
import { Executor } from "./reconcile/executor.ts";
import { HookResets } from "./reconcile/hook-resets.ts";
import { Reconciler } from "./reconcile/reconciler.ts";
import { Retries } from "./reconcile/retries.ts";
import { Snapshots } from "./reconcile/snapshot.ts";
import { Launches } from "./requests/launches.ts";
import { Loans } from "./requests/loans.ts";
import { Mover } from "./requests/mover.ts";
import { ReservationQueue } from "./requests/reservation-queue.ts";
import { SuspendRequests } from "./requests/suspend.ts";
import { LoanStates } from "./status/loans.ts";
import { StatusPublisher } from "./status/publisher.ts";

/** All that the broker uses outside itself. */
export interface BrokerEnvironment extends Pick<Context, "assignments" | "host" | "openJournal" | "log"> {
  attachConnected: boolean;
  openBackend(context: BackendContext): Promise<Backend>;
  mistakeInAddress?(vm: VmConfig): Promise<string | null>;
  runHook: RunHook;
  stores: { choices: Store<ChoiceTable>; answers: Store<AnswerList> };
}

/** What `Broker` itself gives to the classes that it is made of. */
type BrokerCallbacks = Pick<Context, "config" | "emit" | "enqueue" | "exclusively">;

export type Components = ReturnType<typeof createComponents>;

export function createComponents(environment: BrokerEnvironment, callbacks: BrokerCallbacks) {
  const { host, openBackend, stores, openJournal, log } = environment;
  const { config, emit, enqueue } = callbacks;
  // The file keeps the name under which vhotplug 2 wrote it.
  const notes = openJournal<Notes>("intents");
  const table = new DeviceTable(notes, log);
  const enqueueAll = (): void => {
    for (const record of table.all()) void enqueue(record);
  };

  // Actual state
  const vms: Vms = new Vms({
    host,
    log,
    openBackend: (vm, changed) => openBackend({ vm, general: config().general, log, openJournal, changed }),
    mistakeInAddress: environment.mistakeInAddress,
    presentDevices: () => table.all().map(({ device }) => device),
    deviceOf: (id) => table.get(id)?.device,
    refreshed: (vm, change) => vmEvents.refreshed(vm, change),
    portFreed: (vm) => vmEvents.portFreed(vm),
    runs: openJournal("vm-runs"),
  });
  const handovers = new Handovers(openJournal("leases"), host, environment.runHook, log);
  const usbGuard = new UsbGuardState(host.usbGuard, () => {
    enqueueAll();
    emit({ type: "settings" });
  });

  // Desired state
  const context: Context = {
    ...{ ...callbacks, host, log, openJournal, table, vms, handovers, enqueueAll },
    // A device that is moved to another port can appear there before udev reports that it left, so the kernel is asked.
    choices: new Choices(stores.choices, (identity) =>
      table.withIdentity(identity).flatMap(({ device }) => (host.isPresent(device) ? device : [])),
    ),
    savedAnswers: new SavedAnswers(stores.answers),
    assignments: environment.assignments,
    grants: new Grants(table),
    owners: [],
    planOf: (record) => planner.planOf(record),
    lastPlanOf: (record) => planner.lastPlanOf(record),
  };
  const replugs = new Replugs(context.grants);
  const pause = new Pause(context);
  const answers = new Answers(context, pause, replugs);
  const prompts = new Prompts(context);
  const screenLock = new ScreenLock(context);
  const suspensions = new Suspensions(context);
  const newcomers = new Newcomers(context, environment.attachConnected);
  const reservations = new Reservations(context);
  const sleep = new Sleep(context);
  const starts = new VmStarts(context);
  const removal = new Removal();
  context.owners.push(
    screenLock,
    removal,
    new Detaches(context),
    suspensions,
    reservations,
    newcomers,
    sleep,
    starts,
    new ForeignDevices(context),
    new WritableStorage(context),
    new FoundCards(context),
    pause,
    answers,
    new Arrivals(context),
    new Enrolment(context, answers),
    prompts,
  );
  const pending = new PendingRequests(enqueue);
  const planner: Planner = new Planner(context, answers, pending);

  // The loop
  const retries = new Retries(enqueue);
  const snapshots = new Snapshots(context, retries, newcomers);
  const hookResets = new HookResets(host, () => deviceEvents);
  const executor = new Executor(context, planner, usbGuard, hookResets);
  const publisher = new StatusPublisher(context, snapshots, executor, prompts, suspensions, reservations);
  const reconciler = new Reconciler(context, { snapshots, executor, retries, listener: publisher });

  // What sets the loop going
  const vmEvents: VmEvents = new VmEvents(context, retries, publisher);
  const deviceEvents: DeviceEvents = new DeviceEvents(context, { replugs, executor, hookResets, retries, publisher });
  const mover = new Mover(context, planner, snapshots, retries, (record) => publisher.viewOf(record).reason, pending);
  const reservationQueue = new ReservationQueue(mover, reservations, (record) => publisher.viewOf(record));
  context.owners.push(reservationQueue);
  return {
    ...{ context, planner, usbGuard, retries, reconciler, publisher, deviceEvents, mover },
    ...{ answers, pause, prompts, screenLock, suspensions, newcomers, notes, sleep, removal },
    reservations,
    reservationQueue,
    loans: new Loans(mover, answers, prompts),
    loanStates: new LoanStates(context, publisher),
    suspend: new SuspendRequests(mover, suspensions, sleep, replugs),
    launches: new Launches(mover, starts),
  };
}
