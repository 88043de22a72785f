import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { HandoverName, Host } from "../../devices/host.ts";
import type { VmConfig } from "../../model/config.ts";
import type { Device } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";
import type { Hook, RunHook } from "./hooks.ts";

/** What was begun for a device and so must be undone, by this daemon or a later one. Written before each step. */
export interface Debts {
  device: Device;
  handover: HandoverName;
  /** The VM that it may be in. */
  vm: VmConfig | null;
  prepared: Hook | null;
  taken: boolean;
  added: Hook | null;
  /** A sticky device that has left the host for good: a later failure does not hand it back. */
  kept: boolean;
}

export type ReadyingStep = "prepare" | "take" | "add";

export interface Lease {
  debts: Debts;
  /** The steps that are known to have succeeded. */
  done: Set<ReadyingStep>;
  /** It was used, or a step failed, or an earlier daemon made it: no attach may build on it. */
  spent: boolean;
  /** A VM has the device, and the hand-over is in force. */
  inUse: boolean;
}

/** What a device is being made ready for. */
export interface Purpose {
  handover: HandoverName;
  vm: VmConfig | null;
  hook: Hook | null;
}

/** The host-side steps around an attach, each paired with its undoing. */
export class Leases {
  private readonly leases = new Map<string, Lease>();

  constructor(
    private readonly journal: Journal<Debts>,
    private readonly host: Host,
    private readonly runHook: RunHook,
    private readonly log: Log,
  ) {
    for (const [id, debts] of journal.entries()) {
      const done = new Set<ReadyingStep>(debts.kept && debts.prepared ? ["prepare"] : []);
      this.leases.set(id, { debts, done, spent: true, inUse: false });
    }
  }

  of(deviceId: string): Lease | undefined {
    return this.leases.get(deviceId);
  }

  all(): Lease[] {
    return [...this.leases.values()];
  }

  isSticky({ debts }: Lease): boolean {
    return this.host.handovers[debts.handover].sticky;
  }

  async perform(step: ReadyingStep, device: Device, purpose: Purpose): Promise<void> {
    const { hook } = purpose;
    const debt = { prepare: { prepared: hook }, take: { taken: true }, add: { added: hook } }[step];
    const lease = this.incur(device, purpose, debt);
    lease.spent = true;
    if (step === "take") await this.host.handovers[purpose.handover].take(device, { live: false });
    else if (hook) await this.runHook(hook, step, device);
    lease.done.add(step);
    lease.spent = false;
  }

  /** Records that the device is about to be offered to a VM, unless an earlier step has. */
  offer(device: Device, purpose: Purpose): Lease {
    const lease = this.of(device.id);
    return lease?.debts.vm ? lease : this.incur(device, purpose, {});
  }

  /** Takes responsibility for a device that a VM has already. */
  async adopt(device: Device, vm: VmConfig, handover: HandoverName): Promise<void> {
    const lease = this.of(device.id) ?? this.create(device, handover);
    this.update(lease, { vm, taken: true });
    if (lease.debts.prepared) lease.done.add("prepare");
    try {
      await this.host.handovers[lease.debts.handover].take(device, { live: true });
      lease.done.add("take");
    } catch (error) {
      this.log.warn(`Cannot secure ${device.label} in ${vm.name}: ${messageOf(error)}`);
    }
    this.markInUse(lease);
  }

  markInUse(lease: Lease): void {
    lease.spent = true;
    lease.inUse = true;
  }

  keep(lease: Lease): void {
    if (!lease.debts.kept && lease.debts.taken && this.isSticky(lease)) this.update(lease, { kept: true });
  }

  /** Undoes what tied the lease to one VM. */
  async withdraw(lease: Lease): Promise<void> {
    await this.undoHook(lease, lease.debts.added, "remove");
    this.update(lease, { added: null, vm: null });
    lease.done.delete("add");
    lease.inUse = false;
    lease.spent = !lease.debts.kept;
  }

  async release(lease: Lease): Promise<void> {
    lease.done.delete("take");
    lease.spent = true;
    await this.host.handovers[lease.debts.handover].release(lease.debts.device);
    this.update(lease, { taken: false, kept: false });
  }

  async unprepare(lease: Lease): Promise<void> {
    await this.undoHook(lease, lease.debts.prepared, "unprepare");
    this.update(lease, { prepared: null });
    lease.done.delete("prepare");
  }

  end({ debts }: Lease): void {
    this.leases.delete(debts.device.id);
    this.tryToWrite(() => this.journal.delete(debts.device.id));
  }

  /** Undoes everything for a device that is gone, where nothing is worth a second try. */
  async liquidate(lease: Lease): Promise<void> {
    if (lease.debts.added) await this.withdraw(lease);
    if (lease.debts.taken) {
      await this.release(lease).catch((error: unknown) => {
        this.log.warn(`Cannot clean up after ${lease.debts.device.label}: ${messageOf(error)}`);
      });
    }
    if (lease.debts.prepared) await this.unprepare(lease);
    this.end(lease);
  }

  private create(device: Device, handover: HandoverName): Lease {
    const debts = { device, handover, vm: null, prepared: null, taken: false, added: null, kept: false };
    const lease: Lease = { debts, done: new Set(), spent: false, inUse: false };
    this.leases.set(device.id, lease);
    return lease;
  }

  /** Throws if the debt cannot be written down, so that the step is not taken. */
  private incur(device: Device, { handover, vm }: Purpose, debt: Partial<Debts>): Lease {
    const lease = this.of(device.id) ?? this.create(device, handover);
    const debts = { ...lease.debts, ...debt, device, vm };
    this.journal.set(device.id, debts);
    lease.debts = debts;
    lease.spent = false;
    return lease;
  }

  private update(lease: Lease, change: Partial<Debts>): void {
    lease.debts = { ...lease.debts, ...change };
    this.tryToWrite(() => this.journal.set(lease.debts.device.id, lease.debts));
  }

  /** For notes about what has happened already, which no error can take back. */
  private tryToWrite(write: () => void): void {
    try {
      write();
    } catch (error) {
      this.log.warn(messageOf(error));
    }
  }

  private async undoHook({ debts }: Lease, hook: Hook | null, action: "remove" | "unprepare"): Promise<void> {
    if (!hook) return;
    await this.runHook(hook, action, debts.device).catch((error: unknown) => {
      this.log.warn(`For ${debts.device.label}, ${messageOf(error)}`);
    });
  }
}
