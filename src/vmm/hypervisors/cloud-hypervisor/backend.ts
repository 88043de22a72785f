import { existsSync } from "node:fs";
import { Backoff } from "../../../common/backoff.ts";
import { Failure } from "../../../common/failure.ts";
import { waitUntil } from "../../../common/wait.ts";
import { linkFor } from "../../../devices/links.ts";
import type { BlockDevice, Device, DeviceKind } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
import type { Journal } from "../../../state/journal.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions, VmRun, Vsock } from "../../backend.ts";
import { unlessDown } from "../../shared/failures.ts";
import { busPathOf, namesCard, nodeBehind } from "../../shared/host-paths.ts";
import { VmmWatch } from "../../shared/vmm-watch.ts";
import { RestClient } from "./rest.ts";
import { holds, readVmInfo, type VmInfo } from "./vm-info.ts";

const OUR_ID = /^vhp-((pci|block)-.+)$/;
const FIRST_RECHECK_MS = 40;
const SLOWEST_RECHECK_MS = 2_000;
const NOT_BOOTED = { pending: true, caveat: "the VM has not booted, and gets the device when it does" };
const LANDLOCK_FIX =
  "the VM runs with --landlock, so add --landlock-rules path=/dev,access=rw path=/sys/devices,access=r";

export interface CloudHypervisorOptions {
  requestTimeoutMs: number;
  /** How long the guest may take to eject a device. */
  removalTimeoutMs: number;
  /** How often to look for an eject after that, or for the boot of a VM that has devices in its config. */
  recheckMs: number;
}

const DEFAULTS: CloudHypervisorOptions = {
  requestTimeoutMs: 10_000,
  removalTimeoutMs: 15_000,
  recheckMs: SLOWEST_RECHECK_MS,
};

export function openBackend(context: BackendContext, overrides: Partial<CloudHypervisorOptions> = {}): Backend {
  return new CloudHypervisorBackend(context, { ...DEFAULTS, ...overrides });
}

class CloudHypervisorBackend implements Backend {
  private readonly name: string;
  private readonly watch: VmmWatch;
  private readonly rest: RestClient;
  /** The device of each foreign entry that is on its way out, since the entry's path leaves the config at once. */
  private readonly leaving: Journal<string>;
  private recheck: NodeJS.Timeout | undefined;
  private readonly backoff = new Backoff({ firstMs: FIRST_RECHECK_MS, longestMs: SLOWEST_RECHECK_MS });
  private closed = false;

  constructor(
    private readonly context: BackendContext,
    private readonly options: CloudHypervisorOptions,
  ) {
    this.name = context.vm.name;
    this.watch = new VmmWatch(context);
    this.rest = new RestClient(this.name, this.watch, options.requestTimeoutMs);
    this.leaving = context.openJournal(`cloud-hypervisor-${this.name}`);
  }

  run(): VmRun | undefined {
    return this.watch.run;
  }

  async list(present: readonly Device[]): Promise<Attachment[] | null> {
    const info = await this.info().catch(unlessDown);
    for (const [id] of this.leaving.entries()) {
      if (!info?.plugged.has(id) || info.configured.has(id)) this.leaving.delete(id);
    }
    if (info === null) return null;
    const attachments = [...new Set([...info.configured.keys(), ...info.plugged])].flatMap((id) => {
      return ourAttachment(id, info, present) ?? this.foreignAttachment(id, info, present) ?? [];
    });
    if (!info.booted) return attachments.map((attachment) => this.untilBoot(attachment));
    const leaving = attachments.filter(({ handle }) => !info.configured.has(handle));
    for (const attachment of leaving) attachment.caveat = "the guest was asked to eject it, and may still do so";
    // A removal cannot be called off, so the guest may carry it out at any time.
    if (leaving.length > 0) this.watchWhile(({ plugged }) => leaving.every(({ handle }) => plugged.has(handle)));
    return attachments;
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    const id = `vhp-${device.id}`;
    const [endpoint, body] = await this.addRequest(device, options);
    const info = await this.info();
    if (!info.configured.has(id)) await this.add(endpoint, { ...body, id }, info);
    const attachment = { handle: id, kind: device.kind, deviceId: device.id, ours: true };
    return info.booted ? attachment : this.untilBoot(attachment);
  }

  async detach(attachment: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    await this.remove(attachment, waitForGuest).catch(unlessDown);
    this.leaving.delete(attachment.handle);
  }

  /** Its `cid` is known only inside the guest. The path is as its process sees it, which may be in a sandbox. */
  async vsock(): Promise<Vsock> {
    const { vsockSocket: path } = await this.info();
    if (path === undefined) return { socket: null };
    const seen = `/proc/${this.watch.run?.pid}/${path.startsWith("/") ? "root" : "cwd/"}${path}`;
    return { socket: existsSync(seen) ? seen : path };
  }

  /** It needs no controllers or ports for hot-plugging, so an answer is all that is checked. */
  probe(): Promise<Finding[]> {
    return this.info().then(() => []);
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.recheck);
    this.watch.close();
  }

  private async add(endpoint: string, body: object, { full, landlock }: VmInfo): Promise<void> {
    // Asking anyway would leave a disk open and locked in the process until the VM restarts.
    if (full) throw new Failure("no_free_port", `${this.name} has no free PCI slot`);
    const reply = await this.rest.call(endpoint, body);
    if (reply.ok) return;
    const { code, message } = this.rest.refusal(endpoint, reply);
    throw new Failure(
      code,
      landlock && message.includes("Permission denied") ? `${message}; ${LANDLOCK_FIX}` : message,
    );
  }

  private async remove({ handle: id, deviceId, ours }: Attachment, waitForGuest = true): Promise<void> {
    // The VM's other devices wait meanwhile, so only the first request waits long.
    const patienceMs = waitForGuest && (await this.info()).configured.has(id) ? this.options.removalTimeoutMs : 0;
    if (!ours && deviceId !== null) this.leaving.set(id, deviceId);
    const reply = await this.rest.call("vm.remove-device", { id });
    // An error also comes for an id that is gone, and from v53.0 for one that is on its way out.
    if (!reply.ok && (await this.info()).configured.has(id)) throw this.rest.refusal("vm.remove-device", reply);
    if (await waitUntil(async () => !holds(await this.info(), id), patienceMs)) return;
    throw new Failure("vm_refused", `the guest in ${this.name} has not let go of the device; it may be paused or busy`);
  }

  private async addRequest(device: Device, options: AttachOptions): Promise<[endpoint: string, body: object]> {
    if (device.kind === "pci") return ["vm.add-device", { path: busPathOf(device) }];
    if (device.kind !== "block") throw new Failure("unsupported", `cloud-hypervisor has no ${device.kind} devices`);
    await this.requireRawDisks(device);
    const readonly = options.readOnly === true || device.readOnly;
    // Without `direct`, a guest's writes wait in the host's page cache and are lost when the stick is pulled.
    return ["vm.add-disk", { path: linkFor(device, this.name), readonly, direct: true, image_type: "Raw" }];
  }

  /** Before v50.1 `image_type` is ignored, and a stick that poses as a qcow2 image could name any host file. */
  private async requireRawDisks(disk: BlockDevice): Promise<void> {
    const { version } = this.rest.parse<{ version: string }>("vmm.ping", await this.rest.call("vmm.ping"));
    const [major = 0, minor = 0] = String(version).match(/\d+/g)?.map(Number) ?? [];
    if (major > 50 || (major === 50 && minor >= 1)) return;
    throw new Failure(
      "unsupported",
      `${this.name} runs cloud-hypervisor ${version}, which would guess the format of ${disk.label}; use v50.1 or later`,
    );
  }

  private foreignAttachment(id: string, info: VmInfo, present: readonly Device[]): Attachment | undefined {
    const entry = info.configured.get(id);
    const device = present.find((each) => {
      if (entry === undefined) return each.id === this.leaving.get(id);
      if (each.kind !== entry.kind) return false;
      return each.kind === "pci" ? namesCard(entry.path, each) : nodeBehind(entry.path) === each.node;
    });
    return device && { handle: id, kind: device.kind, deviceId: device.id, ours: false };
  }

  /** The socket comes before the VM does, and nothing announces the VM, so until then it is asked for again. */
  private async info(): Promise<VmInfo> {
    const info = await readVmInfo(this.rest);
    if (info) {
      this.backoff.reset();
      return info;
    }
    this.later(this.backoff.nextMs(), () => this.context.changed());
    throw new Failure("vm_down", `${this.name} has not been created yet`);
  }

  /** Before its boot and after `vm.shutdown`, a VM has its devices only in its config. */
  private untilBoot(attachment: Attachment): Attachment {
    this.watchWhile(({ booted, configured }) => !booted && configured.has(attachment.handle));
    return { ...attachment, ...NOT_BOOTED };
  }

  /** Nothing announces a boot or an eject, so the VM is asked until the condition no longer holds. */
  private watchWhile(condition: (info: VmInfo) => boolean): void {
    this.later(this.options.recheckMs, async () => {
      const info = await readVmInfo(this.rest).catch(() => null);
      if (info && condition(info)) this.watchWhile(condition);
      else if (!this.closed) this.context.changed();
    });
  }

  private later(afterMs: number, work: () => void): void {
    clearTimeout(this.recheck);
    if (!this.closed) this.recheck = setTimeout(work, afterMs);
  }
}

function ourAttachment(id: string, info: VmInfo, present: readonly Device[]): Attachment | undefined {
  const [, deviceId, kind] = OUR_ID.exec(id) ?? [];
  if (deviceId === undefined) return undefined;
  const live = present.some((device) => device.id === deviceId);
  const writable = live && info.configured.get(id)?.writable;
  return {
    handle: id,
    kind: kind as DeviceKind,
    deviceId: live ? deviceId : null,
    ours: true,
    ...(writable && { writable }),
  };
}
