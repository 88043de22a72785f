import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import type { Host } from "../../devices/host.ts";
import type { Assignments } from "../../model/assignments.ts";
import type { Choices } from "../../state/choices.ts";
import type { OpenJournal } from "../../state/journal.ts";
import type { SavedAnswers } from "../../state/saved-answers.ts";
import type { Handovers } from "../actual/handovers.ts";
import type { Vm, VmChange } from "../actual/vm.ts";
import type { Vms } from "../actual/vms.ts";
import type { BrokerEvent } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "./device-table.ts";
import type { Plan } from "./goal.ts";
import type { Grants } from "./grants/grants.ts";
import type { Hold, Subject } from "./holds/hold.ts";

/** Owns one kind of hold or grant. It changes its state on these events and on requests, and never in `holdsOn`. */
export interface Owner {
  holdsOn?(subject: Subject): Hold[];
  /** The device was there when the daemon started. `isKnown`: an earlier daemon has seen this plug. */
  found?(record: DeviceRecord, isKnown: boolean): void;
  /** `isBack`: it was let in before, and left only because the host slept. */
  plugged?(record: DeviceRecord, isBack: boolean): void;
  /** Somebody has asked for the device to be in a VM, which ends the holds that wait for that. */
  requested?(record: DeviceRecord, vm?: string): void;
  /** The reconciler has done all that it can. `arrivedIn` is the VM that has the device as planned. */
  settled?(record: DeviceRecord, plan: Plan, arrivedIn: Vm | undefined): void;
  vmRefreshed?(vm: Vm, change: VmChange & { startedOrStopped: boolean }): void;
  /** At the start and at each reload, before any device moves. */
  configured?(): void;
  close?(): void;
}

/** The state that the broker's classes share. Each picks the part that it needs. */
export interface Context {
  config(): Config;
  assignments?(): Assignments;
  host: Host;
  log: Log;
  openJournal: OpenJournal;
  table: DeviceTable;
  vms: Vms;
  handovers: Handovers;
  choices: Choices;
  savedAnswers: SavedAnswers;
  grants: Grants;
  /** Of several holds, the first gives the device its state and reason. */
  owners: Owner[];
  planOf(record: DeviceRecord): Plan;
  /** The plan that was last worked out, which may be out of date. */
  lastPlanOf(record: DeviceRecord): Plan | undefined;
  emit(event: BrokerEvent): void;
  /** Has the reconciler look at the device, and at the others in its queue. Resolves once it has. */
  enqueue(record: DeviceRecord): Promise<void>;
  enqueueAll(): void;
  /** Runs a job in the device's queue, so that the reconciler takes no step meanwhile. */
  exclusively(record: DeviceRecord, job: () => Promise<void>): Promise<void>;
}
