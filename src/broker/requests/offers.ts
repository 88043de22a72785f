// Runs the checks that requests make before they move anything, so that a client can offer only what may work.
import { asFailure, Failure } from "../../common/failure.ts";
import { isAnswerable } from "../../model/verdict.ts";
import type { Vm } from "../actual/vm.ts";
import type { LoanOptions, Offer } from "../control.ts";
import { isHeldBy } from "../desired/goal.ts";
import type { Answers } from "../desired/grants/answers.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import type { Loans } from "./loans.ts";
import type { Mover } from "./mover.ts";
import { notAnswering, refusalToEnter, whyItStays } from "./refusals.ts";
import { refusalToSwitch } from "./switch.ts";

const NO_VMS = "there is no VM to lend it to; add one to vms in the config, or set general.discoverVms";

function thrownBy(check: () => void): Failure | null {
  try {
    check();
    return null;
  } catch (error) {
    return asFailure(error);
  }
}

/** It names the VM, since a client shows the refusals of several together. */
function refusalBy(vm: Vm, members: readonly DeviceSnapshot[]): Failure | null {
  const failure = thrownBy(() => vm.checkAttach(members.map(({ device }) => device)));
  return (
    failure &&
    new Failure(
      failure.code,
      failure.message.replace(/^the VM/, () => vm.name),
    )
  );
}

/** What keeps the devices from leaving where they are, or from entering `vm`. */
function obstacle(members: readonly DeviceSnapshot[], vm?: Vm, mayWait = false): Failure | null {
  const toEnter = vm ? [...members.map(refusalToEnter), mayWait ? null : vm.obstacle()] : [];
  return [...toEnter, ...members.map(notAnswering), vm && refusalBy(vm, members)].find(Boolean) ?? null;
}

export class Offers {
  constructor(
    private readonly mover: Mover,
    private readonly loans: Pick<Loans, "refusal" | "checkLoan" | "refusalToRelease">,
    private readonly answers: Pick<Answers, "requireTaker">,
  ) {}

  forDevice(id: string, permanent: boolean, options: LoanOptions): Offer[] {
    const [member] = this.snapshotsOf([id]);
    if (!member) return [];
    const { device, record, plan, holders, candidates, isDetached } = member;
    const { verdict, goal } = plan;
    const cannotTake = (vm: Vm): Failure | null => thrownBy(() => this.answers.requireTaker(vm.name, device));
    const hasRule = verdict.to === "vm" && !verdict.loan;
    const offers: Offer[] = [];
    for (const vm of hasRule ? candidates.filter((one) => !holders.includes(one)) : []) {
      offers.push({ verb: "attach", vm: vm.name, refusal: cannotTake(vm) ?? obstacle([member], vm) });
    }
    if (verdict.to !== "vm" || verdict.rule === null) offers.push(...this.loansOf(member, permanent, options));
    const { config, vms } = this.mover.context;
    const isAsked = device.kind === "usb" && config().usbAuthorization.enable && isAnswerable(verdict);
    for (const vm of isAsked ? vms.configured() : []) {
      offers.push({ verb: "allow", vm: vm.name, refusal: cannotTake(vm) });
    }
    if (verdict.to !== "vm" && !isHeldBy(plan, "storage")) return offers;
    if (!isDetached && !(verdict.to === "vm" && verdict.loan))
      offers.push({ verb: "detach", vm: null, refusal: obstacle([member]) });
    if (goal.place !== "host" || holders.length > 0) {
      const refusal = this.mover.refusalToRelease(record) ?? this.loans.refusalToRelease(member) ?? obstacle([member]);
      offers.push({ verb: "release", vm: null, refusal });
    }
    return offers;
  }

  /** The places that one of the devices may go to, apart from the one that has them all. */
  forSwitch(ids: readonly string[]): Offer[] {
    const all = this.snapshotsOf(ids);
    const moving = all.filter((member) => !whyItStays(member, "tag"));
    const isIn = (vm: Vm | undefined, { holders, plan }: DeviceSnapshot): boolean =>
      holders[0] === vm && (vm !== undefined || plan.goal.place === "host");
    return [...new Set(all.flatMap(({ candidates }) => candidates)), undefined]
      .filter((vm) => !all.every((member) => isIn(vm, member)))
      .map((vm) => {
        const name = vm?.name ?? null;
        return { verb: "switch", vm: name, refusal: refusalToSwitch(this.mover, moving, name) ?? obstacle(moving, vm) };
      });
  }

  private loansOf(member: DeviceSnapshot, permanent: boolean, options: LoanOptions): Offer[] {
    const { id } = member.device;
    const vms = this.mover.context.vms.configured();
    const refusal = this.loans.refusal(id) ?? (vms.length > 0 ? null : new Failure("unknown_vm", NO_VMS));
    if (refusal) return [{ verb: "lend", vm: null, refusal }];
    return vms
      .filter((vm) => permanent || !member.holders.includes(vm))
      .map((vm) => {
        const isAhead = vm.state === "down";
        const lasts = permanent || isAhead;
        const refusal = thrownBy(() => this.loans.checkLoan(id, vm.name, lasts, lasts ? options : {}));
        return {
          verb: isAhead ? "lend_ahead" : "lend",
          vm: vm.name,
          refusal: refusal ?? obstacle([member], vm, isAhead),
        };
      });
  }

  private snapshotsOf(ids: readonly string[]): DeviceSnapshot[] {
    return ids.flatMap((id) => this.mover.context.table.get(id) ?? []).map((record) => this.mover.snapshot(record));
  }
}
