import { asFailure, Failure, messageOf } from "../../common/failure.ts";
import type { Answer } from "../../policy/answers.ts";
import type { Vm } from "../actual/vm.ts";
import type { Entry } from "../desired/device-table.ts";
import { allowedVms, type Intent, isIsolated } from "../desired/goal.ts";
import type { Planner } from "../desired/planner.ts";
import type { Approvals } from "../desired/prompts.ts";
import type { Parts } from "../parts.ts";
import { clearSetback } from "../reconcile/retries.ts";
import { Situation } from "../reconcile/snapshot.ts";
import type { Announcer } from "../status/publisher.ts";
import { allOrFailures, forbidden, overtaken, unmet, unruled } from "./refusals.ts";

const WANTED: Partial<Intent> = { managed: true, mustChoose: false, suspended: false };

/** A request changes what is wanted, lets the reconciler work, and then reports what came of it. See `Control`. */
export class Requests {
  constructor(
    private readonly parts: Omit<Parts, "answers" | "emit">,
    private readonly planner: Planner,
    private readonly announcer: Announcer,
    private readonly approvals: Approvals,
    /** Runs a job while the reconciler keeps off the device's unit. */
    private readonly exclusively: (entry: Entry, job: () => Promise<void>) => Promise<void>,
  ) {}

  async attach(id: string, vmName: string | null): Promise<void> {
    const { choices, roster, log } = this.parts;
    const entry = this.find(id);
    const { verdict, goal } = entry;
    if (verdict.to !== "vm") throw unruled(entry);
    const vm = this.vmNamed(vmName ?? goal.vm ?? "");
    if (!verdict.vms.includes(vm.name)) throw forbidden(entry, vm.name);
    const group = roster.groupOf(entry);
    const isCurrent = claim(group, vm.name);
    await this.survey(entry, vm);
    this.find(id);
    const obstacle = isCurrent() ? vm.obstacle() : overtaken(entry);
    if (obstacle) throw obstacle;

    const intents = new Map(group.map((member) => [member, member.intent]));
    const devices = group.map(({ device }) => device);
    const restoreChoices = choices.attach(devices, verdict.rule?.userChooses ? vm.name : null);
    await this.settle(group, { ...WANTED, vm: vm.name });
    if (vm.attachmentOf(id)) return;
    if (!isCurrent()) throw overtaken(entry);

    const failure = this.whyNot(entry);
    try {
      restoreChoices();
    } catch (error) {
      log.warn(messageOf(error));
    }
    for (const [member, intent] of intents) roster.intend(member, intent);
    await this.parts.wake(entry);
    throw failure;
  }

  async detach(id: string): Promise<void> {
    await this.takeOut(this.find(id), false);
  }

  async release(id: string): Promise<void> {
    const { roster, host } = this.parts;
    const entry = this.find(id);
    const group = roster.groupOf(entry);
    const isolated = group.find(({ verdict }) => isIsolated(verdict));
    if (isolated) {
      throw new Failure("not_allowed", `${isolated.device.label} is in isolatedPciDevices, so it stays off the host`);
    }
    const ruled = this.ruledWith(entry)[0];
    if (ruled) await this.takeOut(ruled, true);
    await this.exclusively(entry, async () => {
      const members = group.map((other) => new Situation(other, this.parts));
      const busy = members.find(({ lease, isHeld }) => lease || isHeld);
      if (busy) throw this.whyNot(busy.entry);
      const cards = members.filter(({ entry: { device } }) => device.kind === "pci" && !device.bridge);
      await allOrFailures(
        cards.map((card) => host.handovers[card.purpose().handover].release(card.entry.device, { byUser: true })),
      );
    });
  }

  suspend(ids: readonly string[]): Promise<void> {
    return this.forEachGroup(ids, async (entry, group) => {
      await this.settleOut(entry, group, { suspended: true });
    });
  }

  resume(ids: readonly string[]): Promise<void> {
    return this.forEachGroup(ids, async (entry, group) => {
      if (entry.detached) return void (await this.settle(group, { suspended: false }));
      const vm = entry.goal.vm === undefined ? undefined : this.parts.fleet.named(entry.goal.vm);
      const earlier = entry.request;
      await this.survey(entry, vm);
      if (entry.request !== earlier && entry.request?.vm === null) throw overtaken(entry);
      await this.settle(group, WANTED);
      if (!entry.gone && !new Situation(entry, this.parts).hasArrived) throw this.whyNot(entry);
    });
  }

  async reserve(vmName: string): Promise<void> {
    const { roster, leases } = this.parts;
    await this.vmNamed(vmName).survey();
    const cards = roster.all().filter((entry) => {
      this.planner.refresh(entry);
      return entry.device.kind === "pci" && entry.goal.vm === vmName && entry.goal.place !== "host";
    });
    await this.forEachGroup(
      cards.map(({ device }) => device.id),
      async (entry, group) => {
        entry.launching = true;
        await this.settle(group, WANTED);
        entry.launching = false;
        if (entry.detached) return;
        const { isHeld, hasArrived } = new Situation(entry, this.parts);
        const isReady = isHeld ? hasArrived : leases.of(entry.device.id)?.done.has("take");
        if (!isReady || roster.groupOf(entry).some(({ setback }) => setback)) throw this.whyNot(entry);
      },
    );
  }

  async resetUsb(id: string): Promise<void> {
    const { host } = this.parts;
    const entry = this.find(id);
    const { device } = entry;
    if (device.kind !== "usb") throw new Failure("unsupported", `${device.label} is not a USB device`);
    await this.exclusively(entry, async () => {
      const protection = host.protection(device);
      if (protection) throw new Failure("protected", `${device.label} is not reset, because ${protection}`);
      await host.resetUsb(device);
    });
  }

  async rule(id: string, answer: Answer): Promise<void> {
    const { config, roster, fleet, wake } = this.parts;
    const entry = this.find(id);
    const { device, verdict } = entry;
    if (device.kind !== "usb" || !config().usbAuthorization.enable) {
      throw new Failure("unsupported", "answers are for USB devices, and need usbAuthorization.enable");
    }
    const isRuled = verdict.to === "vm" ? verdict.rule !== null : ["rule", "protected"].includes(verdict.cause);
    if (isRuled) throw new Failure("not_allowed", `no answer applies to ${device.label}, because ${verdict.reason}`);

    this.approvals.record(entry, device, answer);
    claim([entry], answer.vm);
    for (const other of roster.all()) if (answer.permanent && other !== entry) void wake(other);
    await this.survey(entry, answer.vm === null ? undefined : fleet.named(answer.vm));
    await this.settle([entry], {});
    const { hasArrived, isHeld, doubter } = new Situation(entry, this.parts);
    const isDone = entry.goal.place === "vm" ? hasArrived : !isHeld && !doubter && !entry.setback;
    if (isDone && !entry.gone) return;
    const { code, message } = this.whyNot(entry);
    throw new Failure(code, `the answer stands, but ${message}`);
  }

  private find(id: string): Entry {
    const entry = this.parts.roster.get(id);
    if (!entry) throw new Failure("device_gone", "the device is no longer connected");
    for (const member of this.parts.roster.groupOf(entry)) this.planner.plan(member);
    return entry;
  }

  private vmNamed(name: string): Vm {
    const { fleet } = this.parts;
    const vm = fleet.named(name);
    if (vm) return vm;
    const names = fleet.configured().map((known) => known.name);
    throw new Failure("unknown_vm", `there is no VM named ${name}; the config has ${names.join(", ") || "none"}`);
  }

  /** The members of its group that are meant for a VM. */
  private ruledWith(entry: Entry): Entry[] {
    return this.parts.roster.groupOf(entry).filter(({ verdict }) => allowedVms(verdict).length > 0);
  }

  /** A reply must not rest on what a VM said a while ago. */
  private async survey(entry: Entry, target: Vm | undefined): Promise<void> {
    const { holders, doubter } = new Situation(entry, this.parts);
    const involved = new Set([target, doubter, ...holders.filter((vm) => vm.state !== "running")]);
    await Promise.all([...involved].map((vm) => vm?.survey()));
  }

  private async settle(group: Entry[], change: Partial<Intent>): Promise<void> {
    const { roster, wake } = this.parts;
    for (const entry of group) roster.intend(entry, change);
    for (const entry of group.flatMap((member) => roster.groupOf(member))) clearSetback(entry);
    await Promise.all(group.map(wake));
  }

  private async takeOut(entry: Entry, released: boolean): Promise<void> {
    if (entry.verdict.to !== "vm") throw unruled(entry);
    const group = this.ruledWith(entry);
    let unsaved: Failure | undefined;
    try {
      this.parts.choices.detach(
        group.map(({ device }) => device),
        released,
      );
    } catch (error) {
      unsaved = asFailure(error);
    }
    await this.settleOut(entry, group, {});
    if (unsaved)
      throw new Failure(unsaved.code, `it is detached, but only until the daemon restarts: ${unsaved.message}`);
  }

  private async settleOut(entry: Entry, group: Entry[], change: Partial<Intent>): Promise<void> {
    const isCurrent = claim(group, null);
    const { target } = new Situation(entry, this.parts);
    const settled = this.settle(group, change);
    // A VM that has just started may have come up with the device.
    await Promise.all([settled, this.survey(entry, target?.state === "down" ? target : undefined)]);
    await this.parts.wake(entry);
    const stuck = group.find((member) => {
      const { isHeld, doubter } = new Situation(member, this.parts);
      return !member.gone && (isHeld || doubter);
    });
    if (stuck) throw isCurrent() ? this.whyNot(stuck) : overtaken(stuck);
  }

  private async forEachGroup(
    ids: readonly string[],
    work: (entry: Entry, group: Entry[]) => Promise<void>,
  ): Promise<void> {
    const groups = new Map<Entry, Entry[]>();
    for (const id of ids.filter((candidate) => this.parts.roster.get(candidate))) {
      const group = this.ruledWith(this.find(id));
      if (group[0]) groups.set(group[0], group);
    }
    await allOrFailures([...groups].map(([entry, group]) => work(entry, group)));
  }

  private whyNot(entry: Entry): Failure {
    return unmet(
      new Situation(entry, this.parts),
      this.parts.roster.groupOf(entry),
      this.announcer.viewOf(entry).reason,
    );
  }
}

/** Overtakes the requests under way that want something else. The result tells whether this one still stands. */
function claim(group: readonly Entry[], vm: string | null): () => boolean {
  for (const entry of group) if (vm === null || entry.request?.vm !== vm) entry.request = { vm };
  const claims = group.map(({ request }) => request);
  return () => group.every(({ request }, index) => request === claims[index]);
}
