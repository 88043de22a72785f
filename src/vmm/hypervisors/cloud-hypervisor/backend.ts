import { existsSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import { waitUntil } from "../../../common/wait.ts";
import { linkFor } from "../../../devices/links.ts";
import type { BlockDevice, Device } from "../../../model/device.ts";
import type { Finding } from "../../../model/finding.ts";
import type { Journal } from "../../../state/journal.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions, VmRun, Vsock } from "../../backend.ts";
import { isReadOnly } from "../../shared/disks.ts";
import { unless } from "../../shared/failures.ts";
import { busPathOf, namesCard, nodeBehind } from "../../shared/host-paths.ts";
import { SILENT_CHANGE_MS, VmmWatch } from "../../shared/vmm-watch.ts";
import { RestClient, readVmInfo, type VmInfo } from "./rest.ts";

const OUR_ID = /^vhp-((?:pci|block)-.+)$/;
const NOT_BOOTED = { pending: true, caveat: "the VM has not booted, and gets the device when it does" };
const LANDLOCK_RULES = "--landlock-rules path=/dev,access=rw path=/sys/devices,access=r";

const DEFAULTS = {
  requestTimeoutMs: 10_000,
  /** How long the guest may take to eject a device. */
  removalTimeoutMs: 15_000,
  /** How often to look for an eject after that, or for the boot of a VM that has devices in its config. */
  recheckMs: 2_000,
  silentChangeMs: SILENT_CHANGE_MS,
};

export function openBackend(context: BackendContext, overrides: Partial<typeof DEFAULTS> = {}): Backend {
  return new CloudHypervisorBackend(context, { ...DEFAULTS, ...overrides });
}

class CloudHypervisorBackend implements Backend {
  private readonly name: string;
  private readonly watch: VmmWatch;
  private readonly rest: RestClient;
  /** The device of each foreign entry that is on its way out, since the entry's path leaves the config at once. */
  private readonly leaving: Journal<string>;
  private readonly recheck = new Timer({ firstMs: 40, longestMs: DEFAULTS.recheckMs });

  constructor(
    private readonly context: BackendContext,
    private readonly options: typeof DEFAULTS,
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
    const info = await this.info().catch(unless("vm_down"));
    for (const [id] of this.leaving.entries()) {
      if (!info?.plugged.has(id) || info.configured.has(id)) this.leaving.delete(id);
    }
    if (info === null) return null;
    const attachments = [...new Set([...info.configured.keys(), ...info.plugged])].flatMap((id) => {
      return ourAttachment(id, info, present) ?? this.foreignAttachment(id, info, present) ?? [];
    });
    // A removal cannot be called off, so the guest may carry it out at any time.
    const leaving = attachments.filter(({ handle }) => !info.configured.has(handle));
    for (const attachment of leaving) attachment.caveat = "the guest was asked to eject it, and may still do so";
    if (attachments.length > 0) this.watchForChange(info, leaving.length > 0);
    else this.recheck.clear();
    return info.booted ? attachments : attachments.map((attachment) => ({ ...attachment, ...NOT_BOOTED }));
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    const id = `vhp-${device.id}`;
    const [endpoint, body] = await this.addRequest(device, options);
    const info = await this.info();
    if (!info.configured.has(id)) await this.add(endpoint, { ...body, id }, info);
    this.watchForChange(info);
    return { handle: id, kind: device.kind, deviceId: device.id, ours: true, ...(!info.booted && NOT_BOOTED) };
  }

  async detach(attachment: Attachment, { waitForGuest = true }: DetachOptions = {}): Promise<void> {
    await this.remove(attachment, waitForGuest).catch(unless("vm_down"));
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
    this.recheck.close();
    this.watch.close();
  }

  private async add(endpoint: string, body: object, { full, landlock }: VmInfo): Promise<void> {
    // Asking anyway would leave a disk open and locked in the process until the VM restarts.
    if (full) throw new Failure("no_free_port", `${this.name} has no free PCI slot`);
    const reply = await this.rest.call(endpoint, body);
    if (reply.ok) return;
    const { code, message } = this.rest.refusal(endpoint, reply);
    const isLocked = landlock && message.includes("Permission denied");
    throw new Failure(code, isLocked ? `${message}; the VM runs with --landlock, so add ${LANDLOCK_RULES}` : message);
  }

  private async remove({ handle: id, deviceId, ours }: Attachment, waitForGuest = true): Promise<void> {
    // The VM's other devices wait meanwhile, so only the first request waits long.
    const patienceMs = waitForGuest && (await this.info()).configured.has(id) ? this.options.removalTimeoutMs : 0;
    if (!ours && deviceId !== null) this.leaving.set(id, deviceId);
    const reply = await this.rest.call("vm.remove-device", { id });
    // An error also comes for an id that is gone, and from v53.0 for one that is on its way out.
    if (!reply.ok && (await this.info()).configured.has(id)) throw this.rest.refusal("vm.remove-device", reply);
    const holds = ({ configured, plugged }: VmInfo): boolean => configured.has(id) || plugged.has(id);
    if (await waitUntil(async () => !holds(await this.info()), patienceMs)) return;
    throw new Failure("vm_refused", `the guest in ${this.name} has not let go of the device; it may be paused or busy`);
  }

  private async addRequest(device: Device, options: AttachOptions): Promise<[endpoint: string, body: object]> {
    if (device.kind === "pci") return ["vm.add-device", { path: busPathOf(device) }];
    if (device.kind !== "block") throw new Failure("unsupported", `cloud-hypervisor has no ${device.kind} devices`);
    await this.requireRawDisks(device);
    const readonly = isReadOnly(device, options);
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
      this.recheck.reset();
      return info;
    }
    this.recheck.retry(this.context.changed);
    throw new Failure("vm_down", `${this.name} has not been created yet`);
  }

  /** Nothing announces a boot, a `vm.shutdown` or an eject, so a VM is asked for as long as it has devices. */
  private watchForChange(known: VmInfo, isEjecting = false): void {
    const { recheckMs, silentChangeMs } = this.options;
    const isSame = async (): Promise<boolean> =>
      isDeepStrictEqual(await readVmInfo(this.rest).catch(() => null), known);
    this.recheck.poll(isEjecting || !known.booted ? recheckMs : silentChangeMs, isSame, this.context.changed);
  }
}

function ourAttachment(id: string, info: VmInfo, present: readonly Device[]): Attachment | undefined {
  const deviceId = OUR_ID.exec(id)?.[1];
  if (deviceId === undefined) return undefined;
  const kind = deviceId.startsWith("pci") ? "pci" : "block";
  if (!present.some((device) => device.id === deviceId)) return { handle: id, kind, deviceId: null, ours: true };
  return { handle: id, kind, deviceId, ours: true, ...(info.configured.get(id)?.writable && { writable: true }) };
}
