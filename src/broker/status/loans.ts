import { awaitsVm, covers, type RememberedAnswer, vmOf } from "../../policy/answers.ts";
import type { BrokerEvent, LoanView } from "../control.ts";
import type { Context } from "../desired/owner.ts";
import type { StatusPublisher } from "./publisher.ts";

/** Says whether each permanent loan is being honoured, which no device's state can when the device is missing. */
export class LoanStates {
  private published = new Map<string, LoanView["state"]>();

  constructor(
    private readonly context: Pick<Context, "config" | "table" | "savedAnswers" | "log" | "emit">,
    private readonly publisher: Pick<StatusPublisher, "viewOf">,
  ) {}

  all(): LoanView[] {
    return this.loans().map((loan) => this.viewOf(loan));
  }

  /** Announces the changes that the event has brought. */
  after(event: BrokerEvent): void {
    const device = event.type === "device_state" ? event.view.device : event.type === "disconnected" && event.device;
    if (device ? !this.loans().some((loan) => covers(loan, device)) : event.type !== "settings") return;
    const { log, emit } = this.context;
    const [views, before] = [this.all(), this.published];
    this.published = new Map(views.map(({ loan, state }) => [loan.id, state]));
    for (const view of views.filter(({ loan, state }) => state !== before.get(loan.id))) {
      if (view.state === "missing") log.warn(`${view.loan.name} is missing: ${view.reason}`);
      emit({ type: "loan_state", view });
    }
  }

  private loans(): RememberedAnswer[] {
    return this.context.savedAnswers.all().filter(({ loan }) => loan);
  }

  private viewOf(stored: RememberedAnswer): LoanView {
    const { config, table, savedAnswers } = this.context;
    const vm = vmOf(stored, config());
    const loan = { ...stored, vm: vm?.name ?? stored.vm };
    const records = table.all().filter(({ device }) => savedAnswers.lends(stored, device));
    const views = records.map((record) => this.publisher.viewOf(record));
    const found = { loan, devices: views.map(({ device }) => device.id) };
    if (!vm && !awaitsVm(stored, config())) {
      return { ...found, state: "orphaned", reason: `it is lent to ${loan.vm}, but that VM is gone` };
    }
    const attached = views.find((view) => view.state === "attached" && view.vm === loan.vm);
    const view = attached ?? views[0];
    const elsewhere = view?.vm && view.vm !== loan.vm ? `it is lent to ${loan.vm}, but is in ${view.vm}, because ` : "";
    if (view) return { ...found, state: attached ? "attached" : "waiting", reason: elsewhere + view.reason };
    const time = `${loan.lastSeen.slice(0, 16).replace("T", " ")} UTC`;
    return { ...found, state: "missing", reason: `it is lent to ${loan.vm}, and was last seen at ${time}` };
  }
}
