import { asFailure, Failure } from "../../common/failure.ts";
import { Batches, SerialQueue } from "../../common/serial-queue.ts";
import { Timer } from "../../common/timer.ts";
import type { HandoverName } from "../../devices/host.ts";
import type { VmConfig } from "../../model/config.ts";
import type { Device, DeviceKind, UsbDevice } from "../../model/device.ts";
import { type Journal, writeOrWarn } from "../../state/journal.ts";
import type { Attachment, AttachOptions, AttachRequest, Backend, DetachOptions, VmRun } from "../../vmm/backend.ts";
import { handoverOf, keyOf } from "../../vmm/registry.ts";
import type { VmView } from "../control.ts";
import { Attachments } from "./attachments.ts";
import { DeadEntries } from "./dead-entries.ts";
import { KernelCheck, type KernelCheckEnvironment, type LostEntry } from "./kernel-check.ts";
import { VmState } from "./vm-state.ts";

/** The commands for this many devices fit in a socket's buffer, so a batch never waits for the hypervisor to read. */
const MAX_BATCH = 16;
/** A socket can exist for some seconds before it accepts connections, and no event marks that moment. */
const RECHECKS_WHILE_DOWN = 9;

export interface VmChange {
  previous: VmView["state"];
  /** The back end saw an event, so what failed before may work now. */
  hinted: boolean;
  /** An entry was removed, which makes room for another, or frees a disk. */
  freed: boolean;
  /** This is another run of the VM than the last one that was seen. */
  restarted?: boolean;
  /** The ids of the devices that have left it since the last refresh. */
  left?: readonly string[];
}

export interface VmEnvironment extends KernelCheckEnvironment {
  openBackend(config: VmConfig, changed: () => void): Promise<Backend>;
  /** What looks wrong with the address of a VM that seems to be down, or null. */
  mistakeInAddress?(config: VmConfig): Promise<string | null>;
  presentDevices(): Device[];
  /** The id of each VM's last run, by key, so that a restart is seen across the daemon's own. */
  runs: Journal<string>;
  /** The hypervisor has been asked, so anything about the VM may have changed. */
  refreshed(vm: Vm, change: VmChange): void;
  /** One device has left the VM, and nothing else has changed. */
  portFreed(vm: Vm): void;
}

interface QueuedAttach extends AttachRequest {
  isWanted(): boolean;
}

/** One VM as the broker knows it: whether it answers, and what it held when it last did. */
export class Vm extends VmState {
  private readonly attachments = new Attachments();
  private readonly deadEntries: DeadEntries;
  private removed = true;

  private backend: Backend | null = null;
  private readonly queue = new SerialQueue(() => this.query());
  private readonly usbBatches = new Batches(this.queue, MAX_BATCH, (batch: QueuedAttach[]) => this.attachAll(batch));
  private readonly kernel: KernelCheck;
  private lastRun: VmRun | undefined;
  private hinted = false;
  /** Refreshes it again and again while its state is unsettled. No timer runs otherwise. */
  private readonly timer = new Timer();
  private rechecksLeft = 0;
  private closed = false;
  /** How many calls of `whileStopped` are under way, and how many there have been. */
  private readonly stops = { open: 0, total: 0 };

  constructor(
    private currentConfig: VmConfig,
    private readonly environment: VmEnvironment,
  ) {
    super();
    this.kernel = new KernelCheck(environment, () => void this.refresh());
    this.deadEntries = new DeadEntries(this, this.attachments, environment, async (entry) =>
      this.backend?.detach(entry),
    );
  }

  get config(): VmConfig {
    return this.currentConfig;
  }

  get name(): string {
    return this.config.name;
  }

  get run(): VmRun | undefined {
    return this.lastRun;
  }

  /** Such a VM is kept only until our devices are out of it. */
  get removedFromConfig(): boolean {
    return this.removed;
  }

  get warnings(): string[] {
    return this.deadEntries.warnings();
  }

  get mayHoldOurDevices(): boolean {
    return this.attachments.mayIncludeOurs;
  }

  attachmentOf(deviceId: string): Attachment | undefined {
    return this.attachments.of(deviceId);
  }

  isUncertainAbout(deviceId: string): boolean {
    return this.attachments.isUncertain(deviceId);
  }

  /** It has failed to answer since the daemon started, and the kernel does not rule out that it has the device. */
  mayHoldUnasked(device: Device): boolean {
    return this.hasNeverAnswered && this.kernel.mayBeInSomeVm(device);
  }

  /** Null until its back end is open, unless the hypervisor itself is waiting for the hand-over. */
  handover(kind: DeviceKind): HandoverName | null {
    return this.backend || this.stops.open > 0 ? handoverOf(this.config, kind) : null;
  }

  /** Takes its entry in the config, or null if it has none any more. */
  configure(config: VmConfig | null): void {
    this.currentConfig = config ?? this.currentConfig;
    this.removed = config === null;
  }

  /** The device may be in this VM, until the hypervisor says otherwise. */
  markUncertain(deviceId: string): void {
    this.attachments.setUncertain(deviceId, true);
  }

  /** Asks the hypervisor again. Never rejects: the outcome is in `state`. */
  refresh(): Promise<void> {
    return this.stops.open > 0 ? Promise.resolve() : this.queue.runCoalesced();
  }

  /** The hypervisor says that the VM does not run, and waits for `work`. Asking it meanwhile would be a deadlock. */
  async whileStopped(work: () => Promise<void>): Promise<void> {
    const previous = this.state;
    const left = this.attachments.all().flatMap(({ deviceId }) => deviceId ?? []);
    this.stops.open++;
    this.stops.total++;
    try {
      this.accept(null);
      this.report({ previous, freed: left.length > 0, left });
      await work();
    } finally {
      this.stops.open--;
    }
  }

  /** Resolves once the calls that are queued have ended. */
  idle(): Promise<void> {
    return this.queue.run(async () => {});
  }

  /** Refreshes it now and, if it is down, a few more times. */
  expectStart(): void {
    this.rechecksLeft = RECHECKS_WHILE_DOWN;
    this.timer.reset();
    void this.refresh();
  }

  /** Opens the back end again, after its settings changed. */
  reopen(): void {
    void this.queue.run(async () => {
      this.backend?.close();
      this.backend = null;
      await this.query();
    });
  }

  /** See `Backend.checkAttach`. Those that it has need no room. */
  checkAttach(devices: readonly Device[]): void {
    const entering = devices.filter(({ id }) => !this.attachmentOf(id));
    if (this.state === "running") this.backend?.checkAttach?.(entering);
  }

  /** `isWanted` is checked just before the hypervisor is called, since the call may have been queued for long. */
  async attach(device: Device, options: AttachOptions, isWanted: () => boolean): Promise<void> {
    const request = { device, options, isWanted };
    const failures = await (device.kind === "usb" && this.backend?.attachUsbBatch
      ? this.usbBatches.add(request)
      : this.queue.run(() => this.attachAll([request])));
    if (failures.has(device)) throw failures.get(device);
  }

  detach(deviceId: string, options: DetachOptions): Promise<void> {
    return this.queue.run(async () => {
      const backend = this.runningBackend();
      const attachment = this.attachmentOf(deviceId);
      try {
        if (attachment) {
          await backend.detach(attachment, options);
          this.attachments.delete(attachment);
          this.kernel.unwatch(deviceId);
        }
      } catch (error) {
        const failure = await this.recoverFrom(error);
        if (this.attachmentOf(deviceId)) throw failure;
      }
      if (!this.closed) this.environment.portFreed(this);
    });
  }

  get hasSlots(): boolean {
    return this.backend?.setSlots !== undefined;
  }

  /** For a VM that is down, where no attach can find that a slot is lacking. Says what has changed. */
  async ensureSlots(count: number): Promise<string[]> {
    return ((await this.backend?.countSlots?.()) ?? count) < count ? [await this.setSlots(count)] : [];
  }

  /** See `Backend.setSlots`. It waits its turn, so no device enters a slot that is being removed. */
  setSlots(count?: number): Promise<string> {
    return this.queue.run(async () => {
      if (!this.backend?.setSlots) throw new Failure("unsupported", `${this.name} takes USB devices without slots`);
      const change = await this.backend.setSlots(count);
      this.environment.log.info(change);
      return change;
    });
  }

  /** Removes the entries of a device that was unplugged. If that works, the VM's other devices are not looked at. */
  removeStale(deviceId: string): void {
    void this.queue.run(async () => {
      const previous = this.state;
      if (previous !== "running") return;
      const others = this.attachments.size - this.attachments.allOf(deviceId).length;
      const freed = await this.awaitRemoval(() => this.deadEntries.removeUnplugged(deviceId));
      if (!freed || this.attachments.size > others) return this.report({ previous, freed });
      this.kernel.unwatch(deviceId);
      if (!this.closed) this.environment.portFreed(this);
    });
  }

  close(): void {
    this.closed = true;
    this.kernel.close();
    this.timer.close();
    this.backend?.close();
    this.backend = null;
  }

  private runningBackend(): Backend {
    if (this.state === "running" && this.backend) return this.backend;
    throw this.obstacle() ?? new Failure("vm_down", `${this.name} is no longer managed`);
  }

  /** Resolves to the failure of each device that did not arrive. */
  private async attachAll(requests: readonly QueuedAttach[]): Promise<Map<Device, Failure>> {
    const backend = this.runningBackend();
    const failures = new Map<Device, Failure>();
    for (const { device, isWanted } of requests) {
      if (isWanted()) this.markUncertain(device.id);
      else failures.set(device, new Failure("superseded", `${device.label} is no longer meant for ${this.name}`));
    }
    const wanted = requests.filter(({ device }) => !failures.has(device));
    const errors = new Map<Device, Failure>();
    const outcomes = await attachEach(backend, wanted);
    for (const [index, { device }] of wanted.entries()) {
      const outcome = outcomes[index] as Attachment | Failure;
      if (outcome instanceof Failure) {
        errors.set(device, outcome);
        continue;
      }
      await this.kernel.noteAttached(device, outcome, backend);
      this.attachments.add(outcome);
      this.attachments.setUncertain(device.id, false);
    }
    // One look at the hypervisor serves them all.
    const [firstError] = errors.values();
    if (firstError) await this.recoverFrom(firstError);
    for (const [device, error] of errors) {
      const held = this.attachmentOf(device.id);
      if (!held || held.fault) failures.set(device, error);
    }
    return failures;
  }

  /** After a failed call, only the hypervisor knows what came of it. */
  private async recoverFrom(error: unknown): Promise<Failure> {
    const failure = asFailure(error, "vm_refused");
    if (failure.code !== "vm_unresponsive") {
      await this.query();
      return failure;
    }
    const previous = this.state;
    this.markUnresponsive(failure);
    this.report({ previous, freed: false });
    return failure;
  }

  private async query(): Promise<void> {
    if (this.closed) return;
    const { total } = this.stops;
    // What the hypervisor said before a stop is out of date after it.
    const isOutdated = (): boolean => this.stops.open > 0 || this.stops.total !== total;
    const previous = this.state;
    const before = this.attachments.all();
    let lost: LostEntry[] = [];
    let restarted = false;
    try {
      const backend = this.backend ?? (await this.open());
      if (isOutdated()) return;
      const listed = await backend.list(this.environment.presentDevices());
      this.absence = backend.absence;
      if (listed) lost = await this.kernel.findLost(listed, backend);
      if (isOutdated()) return;
      restarted = listed !== null && this.isNewRun(backend.run?.());
      this.accept(listed);
    } catch (error) {
      if (isOutdated()) return;
      const failure = asFailure(error);
      if (failure.code === "vm_down") this.accept(null);
      else this.markUnresponsive(failure);
    }
    if (this.state === "down") await this.lookForMistake(previous);
    else this.addressMistake = null;
    const removedAny = this.state === "running" && (await this.awaitRemoval(() => this.deadEntries.remove(lost)));
    if (this.state === "unresponsive") this.forgetClosed();
    const left = before.flatMap(({ deviceId }) => (deviceId === null || this.attachmentOf(deviceId) ? [] : deviceId));
    const freed = removedAny || left.length > 0 || this.attachments.size < before.length;
    this.report({ previous, freed, restarted, left });
  }

  /** Checks the address of a VM that seems to be down. If it was running until now, its address is right. */
  private async lookForMistake(previous: VmView["state"]): Promise<void> {
    if (previous === "running" || (previous === "down" && this.addressMistake === null)) return;
    this.addressMistake = (await this.environment.mistakeInAddress?.(this.config)) ?? null;
  }

  private isNewRun(run: VmRun | undefined): boolean {
    const last = this.lastRun;
    this.lastRun = run ?? last;
    if (run === undefined || run.id === last?.id) return false;
    const { runs, log } = this.environment;
    const saved = runs.get(keyOf(this.config));
    if (saved !== run.id) writeOrWarn(log, () => runs.set(keyOf(this.config), run.id));
    return last !== undefined || (saved !== undefined && saved !== run.id);
  }

  /**
   * A VM can end while its hypervisor does not answer, as when libvirtd is down. The USB devices that it has closed are
   * free to move.
   */
  private forgetClosed(): void {
    this.kernel.forgetGuesses();
    if (this.backend) this.deadEntries.forget(this.kernel.findClosed(this.attachments.all(), this.backend));
  }

  private async open(): Promise<Backend> {
    const backend = await this.environment.openBackend(this.config, () => this.onHint());
    if (this.closed) backend.close();
    else this.backend = backend;
    return backend;
  }

  private onHint(): void {
    this.hinted = true;
    if (this.state === "down") this.expectStart();
    else void this.refresh();
  }

  private accept(attachments: Attachment[] | null): void {
    this.markAnswered(attachments ? "running" : "down");
    this.attachments.replace(attachments ?? []);
    if (!attachments) this.deadEntries.vmStopped();
  }

  /** True when `remove` removed any entry. */
  private async awaitRemoval(remove: () => Promise<Failure | null>): Promise<boolean> {
    const before = this.attachments.size;
    const failure = await remove();
    if (failure) this.markUnresponsive(failure);
    return this.attachments.size < before;
  }

  private scheduleRefresh(): void {
    const { state, timer } = this;
    if (state === "running") this.rechecksLeft = 0;
    const isUnsettled =
      state === "down" ? this.rechecksLeft-- > 0 : state !== "running" || this.deadEntries.all().length > 0;
    timer.clear();
    if (isUnsettled) timer.retry(() => this.refresh());
    else timer.reset();
  }

  private report(change: Omit<VmChange, "hinted">): void {
    const { hinted } = this;
    this.hinted = false;
    this.scheduleRefresh();
    this.kernel.watchOnly(this.attachments.all());
    if (!this.closed) this.environment.refreshed(this, { ...change, hinted });
  }
}

/** Only USB devices come in batches. Never rejects. */
async function attachEach(backend: Backend, requests: readonly AttachRequest[]): Promise<(Attachment | Failure)[]> {
  try {
    if (backend.attachUsbBatch && requests.length > 1)
      return await backend.attachUsbBatch(requests as AttachRequest<UsbDevice>[]);
    return await Promise.all(requests.map(({ device, options }) => backend.attach(device, options)));
  } catch (error) {
    return requests.map(() => asFailure(error, "vm_refused"));
  }
}
