import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { MultiMap } from "../../common/multi-map.ts";
import type { HandoverName, Host, TakeOptions } from "../../devices/host.ts";
import type { VmConfig } from "../../model/config.ts";
import { type Device, queueKeyOf } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { AttachOptions } from "../../vmm/backend.ts";
import type { Hook, RunHook } from "./hooks.ts";

/**
 * What was begun for a device and must be undone, by this daemon or a later one. It is written before each step.
 * The journal stores it as it is, so its keys keep their names.
 */
interface UndoRecord {
  device: Device;
  handover: HandoverName;
  /** The VM that it may be in. */
  vm: VmConfig | null;
  /** The options that it was attached with. */
  options?: AttachOptions;
  prepared: Hook | null;
  taken: boolean;
  added: Hook | null;
  /** A card that stays off the host from now on: a later failure does not give it back. */
  kept: boolean;
  /** `vmm args` put it on a VM's command line. */
  launched?: boolean;
}

export type PreparationStep = "prepare" | "take" | "add";

interface State {
  undo: Readonly<UndoRecord>;
  /** The steps that are known to have succeeded. */
  done: Set<PreparationStep>;
  /** It was used, or a step failed, or an earlier daemon began it. It must be undone before the next attach. */
  needsRedo: boolean;
  /** A VM has the device, and the hand-over is in force. */
  inUse: boolean;
  /** USB authorization was turned on or off after the device was taken from the host. */
  isOutdated?: boolean;
}

/** How far one device is on its way from the host to a VM. Only `Handovers` changes it. */
export type HandoverState = Readonly<State>;

/** What a device is being prepared for. */
export interface Purpose extends Omit<TakeOptions, "live"> {
  handover: HandoverName;
  vm: VmConfig | null;
  hook: Hook | null;
}

/** The steps on the host before an attach, and the steps that undo them. */
export class Handovers {
  private readonly byId = new Map<string, State>();
  private readonly byQueueKey = new MultiMap<string, State>();

  constructor(
    private readonly journal: Journal<UndoRecord>,
    private readonly host: Pick<Host, "handovers" | "inspect">,
    private readonly runHook: RunHook,
    private readonly log: Log,
  ) {
    for (const [, saved] of journal.entries()) {
      // A card that has its host driver is not kept off the host, whatever the journal says.
      const undo = { ...saved, kept: saved.kept && host.inspect(saved.device).hostDriver === null };
      const done = new Set<PreparationStep>(undo.kept && undo.prepared ? ["prepare"] : []);
      this.index({ undo, done, needsRedo: true, inUse: false });
    }
  }

  of(deviceId: string): HandoverState | undefined {
    return this.byId.get(deviceId);
  }

  all(): HandoverState[] {
    return [...this.byId.values()];
  }

  inQueue(key: string): HandoverState[] {
    return this.byQueueKey.get(key);
  }

  /** Whether the device stays off the host when it leaves a VM. */
  isSticky({ undo }: HandoverState): boolean {
    return this.host.handovers[undo.handover].sticky;
  }

  async perform(step: PreparationStep, device: Device, purpose: Purpose): Promise<void> {
    const { hook, handover, vm: _vm, ...options } = purpose;
    const method = this.host.handovers[handover];
    if (method.begin && !this.of(device.id)?.done.size) {
      this.recordBefore(device, purpose, {}).needsRedo = true;
      await method.begin(device, options);
    }
    const change = { prepare: { prepared: hook }, take: { taken: true }, add: { added: hook } }[step];
    const state = this.recordBefore(device, purpose, change);
    state.needsRedo = true;
    if (step === "take") await this.take(state, handover, device, { live: false, ...options });
    else if (hook) await this.runHook(hook, step, device);
    state.done.add(step);
    state.needsRedo = false;
  }

  /** Records that the device is about to be offered to a VM. */
  recordOffer(device: Device, purpose: Purpose, options: AttachOptions): HandoverState {
    return this.recordBefore(device, purpose, { options });
  }

  /** Takes responsibility for a device that a VM has already. `options` are assumed unless the journal knows better. */
  async adopt(device: Device, vm: VmConfig, handover: HandoverName, options: AttachOptions): Promise<void> {
    const state = this.byId.get(device.id) ?? this.create(device, handover);
    // Release 2 recorded `plain` for every disk, also for one that QEMU has by an exclusive descriptor.
    const method = state.undo.handover === "plain" ? handover : state.undo.handover;
    this.recordAfter(state, { vm, handover: method, taken: true, options: state.undo.options ?? options });
    if (state.undo.prepared) state.done.add("prepare");
    const isRetry = state.inUse;
    try {
      await this.take(state, state.undo.handover, device, { live: true });
      state.done.add("take");
    } catch (error) {
      state.done.delete("take");
      if (isRetry) throw error;
      // The first failure is only logged, so that it does not hold up a device that must leave its VM.
      this.log.warn(`Cannot keep ${device.label} from the host while it is in ${vm.name}: ${messageOf(error)}`);
    } finally {
      this.markInUse(state);
    }
  }

  /** Has every device that is in a VM, or on its way there, adopted again. That applies a changed USB authorization. */
  requireAdoption(): void {
    for (const state of this.byId.values()) {
      state.inUse = false;
      state.isOutdated = true;
    }
  }

  markInUse(state: State): void {
    state.needsRedo = true;
    state.inUse = !state.isOutdated;
  }

  markLaunched(state: HandoverState): void {
    if (!state.undo.launched) this.recordAfter(state, { launched: true });
  }

  keepOffHost(state: HandoverState): void {
    if (!state.undo.kept && state.undo.taken && this.isSticky(state)) this.recordAfter(state, { kept: true });
  }

  /** Undoes what tied the device to one VM. */
  async withdraw(state: State): Promise<void> {
    await this.runUndoHook(state, state.undo.added, "remove");
    this.recordAfter(state, { added: null, vm: null, options: undefined, launched: undefined });
    state.done.delete("add");
    state.inUse = false;
    state.needsRedo = !state.undo.kept;
  }

  async release(state: State): Promise<void> {
    state.needsRedo = true;
    await this.undoTake(state);
  }

  async unprepare(state: HandoverState): Promise<void> {
    await this.runUndoHook(state, state.undo.prepared, "unprepare");
    this.recordAfter(state, { prepared: null });
    state.done.delete("prepare");
  }

  async end(state: HandoverState): Promise<void> {
    const method = this.host.handovers[state.undo.handover];
    if (method.end) await method.end(state.undo.device);
    this.unindex(state);
    writeOrWarn(this.log, () => this.journal.delete(state.undo.device.id));
  }

  /** Undoes everything for a device that is gone. Nothing is retried. */
  async undoAll(state: HandoverState): Promise<void> {
    if (state.undo.added) await this.withdraw(state);
    await this.undoTakeOfGoneDevice(state);
    if (state.undo.prepared) await this.unprepare(state);
    await this.end(state);
  }

  /** Keeps the hooks that have run for a card with a new id from a rescan. It must be taken from the host again. */
  async transfer(state: HandoverState, successor: Device): Promise<void> {
    await this.undoTakeOfGoneDevice(state);
    const oldId = state.undo.device.id;
    this.recordAfter(state, { device: successor });
    writeOrWarn(this.log, () => this.journal.delete(oldId));
  }

  private take(state: State, handover: HandoverName, device: Device, options: TakeOptions): Promise<void> {
    state.isOutdated = false;
    return this.host.handovers[handover].take(device, options);
  }

  private async undoTake(state: State): Promise<void> {
    state.done.delete("take");
    await this.host.handovers[state.undo.handover].release(state.undo.device);
    this.recordAfter(state, { taken: false, kept: false });
  }

  private async undoTakeOfGoneDevice(state: State): Promise<void> {
    if (!state.undo.taken) return;
    await this.undoTake(state).catch((error: unknown) => {
      this.log.warn(`Cannot clean up after ${state.undo.device.label}: ${messageOf(error)}`);
    });
  }

  private create(device: Device, handover: HandoverName): State {
    const undo = { device, handover, vm: null, prepared: null, taken: false, added: null, kept: false };
    const state: State = { undo, done: new Set(), needsRedo: false, inUse: false };
    this.index(state);
    return state;
  }

  /** Throws if the record cannot be written, so that the step is not taken. */
  private recordBefore(device: Device, { handover, vm }: Purpose, change: Partial<UndoRecord>): State {
    const state = this.byId.get(device.id) ?? this.create(device, handover);
    const undo = { ...state.undo, ...change, device, vm };
    this.journal.set(device.id, undo);
    this.setUndo(state, undo);
    state.needsRedo = false;
    return state;
  }

  /** For what has happened already, so a failed write is only logged. */
  private recordAfter(state: State, change: Partial<UndoRecord>): void {
    this.setUndo(state, { ...state.undo, ...change });
    writeOrWarn(this.log, () => this.journal.set(state.undo.device.id, state.undo));
  }

  private setUndo(state: State, undo: UndoRecord): void {
    this.unindex(state);
    state.undo = undo;
    this.index(state);
  }

  private index(state: State): void {
    this.byId.set(state.undo.device.id, state);
    this.byQueueKey.add(queueKeyOf(state.undo.device), state);
  }

  private unindex(state: State): void {
    this.byId.delete(state.undo.device.id);
    this.byQueueKey.delete(queueKeyOf(state.undo.device), state);
  }

  private async runUndoHook({ undo }: State, hook: Hook | null, action: "remove" | "unprepare"): Promise<void> {
    if (!hook) return;
    await this.runHook(hook, action, undo.device).catch((error: unknown) => {
      this.log.warn(`For ${undo.device.label}, ${messageOf(error)}`);
    });
  }
}
