import { backoffMs } from "../../common/backoff.ts";
import { asFailure, Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import type { HandoverName } from "../../devices/host.ts";
import type { VmConfig } from "../../model/config.ts";
import type { Device, DeviceKind } from "../../model/device.ts";
import type { Attachment, AttachOptions, Backend } from "../../vmm/backend.ts";
import type { VmView } from "../control.ts";

/** A socket can exist for some seconds before it accepts anybody, and nothing announces that moment. */
const RECHECKS_WHILE_DOWN = 9;

export interface VmNews {
  previous: VmView["state"];
  /** The back end saw something happen, so what failed before may work now. */
  hinted: boolean;
  /** An entry was removed, which makes room for another. */
  freed: boolean;
}

export interface VmEnvironment {
  log: Log;
  openBackend(config: VmConfig, changed: () => void): Promise<Backend>;
  presentDevices(): Device[];
  isPresent(deviceId: string): boolean;
  report(vm: Vm, news: VmNews): void;
}

/** One VM as the broker knows it: whether it answers, and what it held when it last did. */
export class Vm {
  state: VmView["state"] = "unknown";
  /** Whether it has answered at least once, if only by being down. */
  surveyed = false;
  /** It is no longer in the config, and is kept only until our devices are out of it. */
  retired = false;
  attachments: Attachment[] = [];
  /** Devices that it may hold although it has not said so. */
  readonly doubts = new Set<string>();

  private backend: Backend | null = null;
  private readonly lane = new SerialQueue(() => this.refresh());
  private trouble: Failure | null = null;
  private hinted = false;
  private failedSurveys = 0;
  private rechecksLeft = 0;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    public config: VmConfig,
    private readonly environment: VmEnvironment,
  ) {}

  get name(): string {
    return this.config.name;
  }

  get isStarting(): boolean {
    return this.state === "unresponsive" && this.trouble?.code === "vm_not_ready";
  }

  /** A phrase about its state. */
  get reason(): string {
    if (this.isStarting) return `${this.name} is starting: ${this.trouble?.message}`;
    if (this.state === "unresponsive") return `${this.name} does not answer: ${this.trouble?.message}`;
    const phrases = { unknown: "has not answered yet", running: "is running", down: "is not running" };
    return `${this.name} ${phrases[this.state]}`;
  }

  /** Why nothing can be asked of it now, or null. */
  obstacle(): Failure | null {
    if (this.state === "running") return null;
    return new Failure(this.state === "down" ? "vm_down" : "vm_unresponsive", this.reason);
  }

  attachmentOf(deviceId: string): Attachment | undefined {
    return this.attachments.find((attachment) => attachment.deviceId === deviceId);
  }

  /** Null until its back end is open. */
  handover(kind: DeviceKind): HandoverName | null {
    return this.backend?.handover(kind) ?? null;
  }

  /** Asks the hypervisor afresh. Never rejects: the outcome is in `state`. */
  survey(): Promise<void> {
    return this.lane.runCoalesced();
  }

  /** Resolves once the calls that are queued have ended. */
  idle(): Promise<void> {
    return this.lane.run(async () => {});
  }

  /** Surveys it now and, if it is down, a few more times. */
  expect(): void {
    this.rechecksLeft = RECHECKS_WHILE_DOWN;
    this.failedSurveys = 0;
    void this.survey();
  }

  /** Has the back end opened anew, after its settings changed. */
  reopen(): void {
    void this.lane.run(async () => {
      this.backend?.close();
      this.backend = null;
      await this.refresh();
    });
  }

  /** `isWanted` is asked at the last moment, since the call may have waited its turn for a long time. */
  attach(device: Device, options: AttachOptions, isWanted: () => boolean): Promise<void> {
    return this.change(async (backend) => {
      if (!isWanted()) throw new Failure("superseded", `${device.label} is no longer meant for ${this.name}`);
      this.doubts.add(device.id);
      try {
        const attachment = await backend.attach(device, options);
        this.attachments.push(attachment);
        this.doubts.delete(device.id);
      } catch (error) {
        const failure = await this.learnFrom(error);
        if (!this.attachmentOf(device.id)) throw failure;
      }
    });
  }

  detach(deviceId: string): Promise<void> {
    return this.change(async (backend) => {
      const attachment = this.attachmentOf(deviceId);
      try {
        if (attachment) await this.remove(backend, attachment);
      } catch (error) {
        const failure = await this.learnFrom(error);
        if (this.attachmentOf(deviceId)) throw failure;
      }
      this.report(this.state, true);
    });
  }

  /** Removes the entries of devices that were unplugged. */
  sweep(): void {
    void this.lane.run(async () => {
      const previous = this.state;
      if (previous !== "running") return;
      const freed = await this.removeDeadEntries();
      this.scheduleSurvey();
      this.report(previous, freed);
    });
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.backend?.close();
    this.backend = null;
  }

  private change(job: (backend: Backend) => Promise<void>): Promise<void> {
    return this.lane.run(async () => {
      if (this.state === "running" && this.backend) return job(this.backend);
      throw this.obstacle() ?? new Failure("vm_down", `${this.name} is no longer managed`);
    });
  }

  private async remove(backend: Backend, attachment: Attachment): Promise<void> {
    await backend.detach(attachment);
    this.attachments = this.attachments.filter((other) => other !== attachment);
  }

  /** After a failed call, only the hypervisor knows what came of it. */
  private async learnFrom(error: unknown): Promise<Failure> {
    const failure = asFailure(error, "vm_refused");
    if (failure.code !== "vm_unresponsive") {
      await this.refresh();
      return failure;
    }
    const previous = this.state;
    this.markUnresponsive(failure);
    this.scheduleSurvey();
    this.report(previous, false);
    return failure;
  }

  private async refresh(): Promise<void> {
    if (this.closed) return;
    const previous = this.state;
    const before = this.attachments.length;
    try {
      const backend = this.backend ?? (await this.open());
      this.accept(await backend.list(this.environment.presentDevices()));
    } catch (error) {
      const failure = asFailure(error);
      if (failure.code === "vm_down") this.accept(null);
      else this.markUnresponsive(failure);
    }
    const swept = this.state === "running" && (await this.removeDeadEntries());
    this.scheduleSurvey();
    this.report(previous, swept || this.attachments.length < before);
  }

  private async open(): Promise<Backend> {
    const backend = await this.environment.openBackend(this.config, () => this.onHint());
    if (this.closed) backend.close();
    else this.backend = backend;
    return backend;
  }

  private onHint(): void {
    this.hinted = true;
    if (this.state === "down") this.expect();
    else void this.survey();
  }

  private accept(attachments: Attachment[] | null): void {
    this.state = attachments ? "running" : "down";
    this.attachments = attachments ?? [];
    this.surveyed = true;
    this.doubts.clear();
  }

  private markUnresponsive(failure: Failure): void {
    this.state = "unresponsive";
    this.trouble = failure;
  }

  private deadEntries(): Attachment[] {
    return this.attachments.filter(({ deviceId }) => deviceId === null || !this.environment.isPresent(deviceId));
  }

  /** True when it removed any. */
  private async removeDeadEntries(): Promise<boolean> {
    const before = this.attachments.length;
    for (const attachment of this.deadEntries()) {
      try {
        attachment.deviceId = null;
        if (attachment.ours && this.backend) await this.remove(this.backend, attachment);
        else this.attachments = this.attachments.filter((other) => other !== attachment);
      } catch (error) {
        const failure = asFailure(error);
        const level = this.failedSurveys === 0 && failure.code !== "vm_down" ? "warn" : "debug";
        this.environment.log[level](
          `Cannot remove the dead entry ${attachment.handle} from ${this.name}: ${failure.message}`,
        );
        if (failure.code !== "vm_unresponsive") continue;
        this.markUnresponsive(failure);
        break;
      }
    }
    return this.attachments.length < before;
  }

  private scheduleSurvey(): void {
    clearTimeout(this.timer);
    if (this.state === "running") this.rechecksLeft = 0;
    const unsettled =
      this.state === "down" ? this.rechecksLeft-- > 0 : this.state !== "running" || this.deadEntries().length > 0;
    this.failedSurveys = unsettled ? this.failedSurveys + 1 : 0;
    if (unsettled && !this.closed) this.timer = setTimeout(() => void this.survey(), backoffMs(this.failedSurveys));
  }

  private report(previous: VmView["state"], freed: boolean): void {
    const { hinted } = this;
    this.hinted = false;
    if (!this.closed) this.environment.report(this, { previous, hinted, freed });
  }
}
