import type { UserDecision, Verdict } from "../../model/verdict.ts";
import { decide } from "../../policy/decide.ts";
import { decideForHost } from "../../policy/decide-usb.ts";
import { policyFor } from "../../policy/host-conditions.ts";
import { UNMATCHED } from "../../policy/policy.ts";
import type { DeviceRecord } from "./device-table.ts";
import { firstAllowed, goalKey, goalOf, type Plan } from "./goal.ts";
import type { Answers } from "./grants/answers.ts";
import { holdsInForce } from "./holds/hold.ts";
import type { Context } from "./owner.ts";
import type { PendingRequests } from "./pending-requests.ts";

/** Works out each device's plan from its rules, grants and holds, and keeps it until something changes. */
export class Planner {
  private readonly plans = new WeakMap<DeviceRecord, { plan: Plan; revision: number | null }>();

  constructor(
    private readonly context: Pick<
      Context,
      "config" | "assignments" | "host" | "table" | "vms" | "choices" | "grants" | "owners"
    >,
    private readonly answers: Pick<Answers, "decisionFor" | "decisionForHost" | "remarkOn">,
    private readonly pending: Pick<PendingRequests, "of">,
  ) {}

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
    return this.plan(record, false, decision).verdict;
  }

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

  private plan(record: DeviceRecord, probe: boolean, decision?: UserDecision): Plan {
    const { config, host, table, vms, choices, grants, owners } = this.context;
    const { device } = record;
    const policy = policyFor(config().policy, device, grants.find(record, "arrival")?.earlier);
    const request = this.pending.of(record);
    const chosenVm = request?.vm ?? grants.find(record, "choice")?.vm;
    const origin = grants.find(record, "follow")?.origin;
    const holdersOf = (id: string): string[] => vms.holders(id).flatMap((vm) => (vm.removedFromConfig ? [] : vm.name));
    const group = table.groupOf(record);
    const siblings = group.flatMap((other) => (other === record ? [] : other.device));
    const decided = decide(policy, device, {
      protection: (one, naming) => host.protection(one, { probe, naming, inVm: holdersOf(one.id).length > 0 }),
      assignments: this.context.assignments?.(),
      siblings,
      foundIn: (card) => group.flatMap((one) => (one.device === card && grants.find(one, "hypervisor")?.vm) || [])[0],
      follows: origin && chosenVm !== undefined ? { origin, vm: chosenVm } : undefined,
      userDecision: decision ?? request?.loan ?? this.answers.decisionFor(record),
    });

    const siblingRules = siblings.map((card) => card.kind === "pci" && policy.pci.match(card)?.entry.rule);
    const rules = decided.to === "vm" ? [decided.rule, ...siblingRules].flatMap((rule) => rule || []) : [];
    const holders = request?.name === "undo" ? [] : holdersOf(device.id);
    const currentVm = firstAllowed(decided, [chosenVm, ...holders]);
    const hostVerdict = (): Verdict =>
      device.kind === "usb" ? decideForHost(policy, device, this.answers.decisionForHost(record, device)) : UNMATCHED;
    const subject = { record, device, verdict: decided, group, rules, currentVm, hostVerdict };
    const all = owners.flatMap((owner) => owner.holdsOn?.(subject) ?? []);
    const holds = holdsInForce(all, request?.name);
    const block = holds.find(({ effect }) => effect === "blocked");
    const isUncovered = decided.to !== "vm" && ["unmatched", "default"].includes(decided.cause);
    const remark = isUncovered && this.answers.remarkOn(record);
    const explained = remark ? { ...decided, reason: `${decided.reason}; ${remark}` } : decided;
    const verdict: Verdict = block ? { to: "blocked", cause: "locked", reason: block.reason } : explained;

    const rememberedVm = choices.rememberedVm(device);
    const stateOf = (name: string) => vms.named(name)?.state;
    const goal = goalOf(verdict, { holds, rules, chosenVm, holders, rememberedVm, stateOf, hostVerdict });
    const bindsGuests = all.some((hold) => hold.bindsGuests);
    return { verdict, holds, goal, rules, chosenVm, tentative: request?.name === "attach", bindsGuests, hostVerdict };
  }
}
