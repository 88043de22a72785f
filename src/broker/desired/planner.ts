import type { Verdict } from "../../model/verdict.ts";
import { decide } from "../../policy/decide.ts";
import type { Parts } from "../parts.ts";
import { clearSetback } from "../reconcile/retries.ts";
import type { Entry } from "./device-table.ts";
import { goalKey, goalOf } from "./goal.ts";
import type { Approvals } from "./prompts.ts";

/** Answers "where should this be?" */
export class Planner {
  constructor(
    private readonly parts: Pick<Parts, "config" | "host" | "roster" | "fleet" | "choices">,
    private readonly approvals: Approvals,
  ) {}

  /** Brings the entry's verdict and goal up to date, if anything has happened to them. */
  refresh(entry: Entry): void {
    if (entry.stale && !entry.gone) this.plan(entry);
  }

  plan(entry: Entry): void {
    const { fleet, choices, roster } = this.parts;
    const { device } = entry;
    const guard = this.parts.config().usbAuthorization;
    entry.verdict = this.judge(entry);
    if (entry.verdict.to === "ask" && this.approvals.admitIfPaused(entry)) entry.verdict = this.judge(entry);

    const holders = fleet.holders(device.id);
    const group = roster.groupOf(entry);
    entry.detached = entry.verdict.to === "vm" && group.some((member) => choices.isDetached(member.device));
    entry.goal = goalOf(entry.verdict, {
      intent: entry.intent,
      detached: entry.detached,
      released: group.some((member) => choices.isReleased(member.device)),
      blocksUnmanaged: device.kind === "usb" && guard.enable && guard.deauthorizeUnmatched,
      rememberedVm: choices.rememberedVm(device),
      holders: holders.filter((vm) => !vm.retired).map((vm) => vm.name),
    });
    entry.stale = false;

    const { setback } = entry;
    const hasLeft = setback?.phase === "leave" && holders.length === 0;
    if (setback && (hasLeft || setback.goal !== goalKey(entry.goal))) clearSetback(entry);
  }

  private judge(entry: Entry): Verdict {
    const { config, host, roster } = this.parts;
    const { device, intent } = entry;
    return decide(config().policy, device, {
      protection: (candidate) => host.protection(candidate),
      siblings: roster.groupOf(entry).flatMap((other) => (other === entry ? [] : other.device)),
      follows: intent.follows,
      ruling: this.approvals.rulingFor(entry),
    });
  }
}
