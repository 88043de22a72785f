import type { Config } from "../../config/config.ts";
import type { Host } from "../../devices/host.ts";
import type { PciDevice } from "../../model/device.ts";
import type { UserDecision, Verdict } from "../../model/verdict.ts";
import { decide } from "../../policy/decide.ts";
import { decideForHost } from "../../policy/decide-usb.ts";
import type { Choices } from "../../state/choices.ts";
import type { VmView } from "../control.ts";
import type { DeviceRecord, DeviceTable } from "./device-table.ts";
import { type Goal, goalKey, goalOf } from "./goal.ts";
import { WANTED_IN_VM } from "./intent.ts";
import type { PendingRequests } from "./pending-requests.ts";
import type { Prompts } from "./prompts.ts";
import type { ScreenLock } from "./screen-lock.ts";

/** Where a device should be. */
export interface Plan {
  /** What the rules and the user's answers say. */
  readonly verdict: Verdict;
  /** The verdict with the user's requests applied. */
  readonly goal: Goal;
  /** The user detached it, or another member of its IOMMU group. */
  readonly detached: boolean;
  /** The goal comes from an attach request that has not succeeded yet. */
  readonly tentative: boolean;
  /** A rule with `returnToHost` covers this card, or another member of its IOMMU group. */
  readonly returnsToHost?: boolean;
}

export interface PlannerOptions {
  config(): Config;
  host: Pick<Host, "protection">;
  table: DeviceTable;
  choices: Choices;
  prompts: Prompts;
  screenLock: Pick<ScreenLock, "verdictFor">;
  pending: Pick<PendingRequests, "attemptedVm" | "attemptedLoan">;
  /** The configured VMs that hold the device now. */
  holderNames(deviceId: string): string[];
  vmState(name: string): VmView["state"] | undefined;
  /** The VM that somebody else put the device in. */
  foreignHolder(deviceId: string): string | undefined;
  /** The VM is known not to run, and is not about to start. */
  isStopped(vm: string): boolean;
}

/** Works out each device's plan, and keeps it until something changes. */
export class Planner {
  private readonly plans = new WeakMap<DeviceRecord, { plan: Plan; revision: number | null }>();

  constructor(private readonly options: PlannerOptions) {}

  /** An unplugged device keeps its last plan. */
  planOf(record: DeviceRecord): Plan {
    const known = this.plans.get(record);
    if (known && (record.gone || known.revision === record.revision)) return known.plan;
    return this.replan(record, false);
  }

  /** Plans again, with a probe of the device's disks (see `ProtectionOptions`). True if that changed its goal. */
  probe(record: DeviceRecord): boolean {
    const before = goalKey(this.planOf(record).goal);
    return goalKey(this.replan(record, true).goal) !== before;
  }

  /** What the verdict would be if the user decided this. */
  verdictIf(record: DeviceRecord, decision: UserDecision): Verdict {
    return this.options.screenLock.verdictFor(record) ?? this.verdictOf(record, false, decision);
  }

  /** The plan that was last worked out, which may be out of date. */
  lastPlanOf(record: DeviceRecord): Plan | undefined {
    return this.plans.get(record)?.plan;
  }

  /** Something outside the device's record has changed that its plan may depend on. */
  invalidate(record: DeviceRecord): void {
    const known = this.plans.get(record);
    if (known) known.revision = null;
  }

  private replan(record: DeviceRecord, probe: boolean): Plan {
    const plan = this.plan(record, probe);
    this.plans.set(record, { plan, revision: record.revision });
    return plan;
  }

  private plan(record: DeviceRecord, probe: boolean): Plan {
    const { config, table, choices, prompts, pending, holderNames } = this.options;
    const { device } = record;
    const { enable, deauthorizeUnmatched } = config().usbAuthorization;
    if (device.kind === "pci") this.noteForeignHolder(record, device);
    let verdict = this.options.screenLock.verdictFor(record) ?? this.verdictOf(record, probe);
    if (verdict.to === "ask" && prompts.admitIfPaused(record)) verdict = this.verdictOf(record, probe);

    const attemptedVm = pending.attemptedVm(record);
    const tentative = attemptedVm !== null;
    // An attach request sets the saved choices aside for as long as it is under way.
    const bound = tentative ? [] : table.groupOf(record);
    const detached = verdict.to === "vm" && bound.some((member) => choices.isDetached(member.device));
    const goal = goalOf(verdict, {
      intent: tentative ? { ...record.intent, ...WANTED_IN_VM, vm: attemptedVm } : record.intent,
      detached,
      released: bound.some((member) => choices.isReleased(member.device)) && this.isAllowedOnHost(record),
      blocksUnmanaged: device.kind === "usb" && enable && deauthorizeUnmatched,
      rememberedVm: choices.rememberedVm(device),
      holders: holderNames(device.id),
      stateOf: this.options.vmState,
      isAllowedOnHost: () => this.isAllowedOnHost(record),
    });
    const plan = { verdict, goal, detached, tentative };
    return device.kind === "pci" ? this.withReturnToHost(record, plan) : plan;
  }

  private withReturnToHost(record: DeviceRecord, plan: Plan): Plan {
    const { config, table, isStopped } = this.options;
    const { verdict, goal } = plan;
    if (verdict.to !== "vm" || verdict.isolated) return plan;
    const asksForIt = ({ device }: DeviceRecord): boolean =>
      device.kind === "pci" && config().policy.pci.match(device)?.entry.rule.returnToHost === true;
    if (!table.groupOf(record).some(asksForIt)) return plan;
    const { vm } = goal;
    if (vm === undefined || goal.place === "host" || !isStopped(vm)) return { ...plan, returnsToHost: true };
    const reason = `${vm} is not running, and its rule has returnToHost`;
    return { ...plan, returnsToHost: true, goal: { place: "host", vm, state: "host", reason } };
  }

  /** A release is stored by ids that another device can copy, so a released device still needs authorization. */
  isAllowedOnHost(record: DeviceRecord): boolean {
    const { config, prompts } = this.options;
    const { device } = record;
    return device.kind !== "usb" || decideForHost(config().policy, device, prompts.decisionFor(record)).to === "host";
  }

  /** Noted in the intent, so that a card that a request takes out can also be put back. */
  private noteForeignHolder(record: DeviceRecord, card: PciDevice): void {
    const { config, table, foreignHolder } = this.options;
    const { pci, pciByAddress } = config().policy;
    const vm = pciByAddress.has(card.address) && !pci.match(card) ? foreignHolder(card.id) : undefined;
    if (vm !== undefined) table.setIntent(record, { foundIn: vm });
  }

  private verdictOf(record: DeviceRecord, probe: boolean, decision?: UserDecision): Verdict {
    const { config, host, table, prompts, pending, holderNames } = this.options;
    return decide(config().policy, record.device, {
      protection: (candidate, naming) =>
        host.protection(candidate, { probe, naming, inVm: holderNames(candidate.id).length > 0 }),
      siblings: table.groupOf(record).flatMap((other) => (other === record ? [] : other.device)),
      foundIn: ({ id }) => table.get(id)?.intent.foundIn,
      follows: record.intent.follows,
      userDecision: decision ?? pending.attemptedLoan(record) ?? prompts.decisionFor(record),
    });
  }
}
