import { statSync } from "node:fs";
import { asFailure, Failure } from "../../common/failure.ts";
import { SerialQueue } from "../../common/serial-queue.ts";
import { waitUntil } from "../../common/wait.ts";
import { endExport, isExported, startExport } from "../../devices/usb/usbip-stub.ts";
import type { VmConfig } from "../../model/config.ts";
import type { Device, UsbDevice } from "../../model/device.ts";
import { type Finding, ok } from "../../model/finding.ts";
import type { Journal } from "../../state/journal.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, DetachOptions, VmRun } from "../backend.ts";
import { findingOf, type ProbeContext } from "../probe.ts";
import { parseKey } from "../shared/address.ts";
import { AgentClient } from "./agent-client.ts";
import { ExportWatch } from "./export-watch.ts";

const HANDLE_PREFIX = "usbip:";
/** For a hypervisor that does not report a guest's reboot. */
const REBOOT_CHECK_MS = 10_000;

/**
 * USB devices go by USB/IP: the kernel says whether one is exported, and a journal says to whom. The hypervisor takes
 * every other kind, and says whether the VM runs.
 */
export class UsbipBackend implements Backend {
  readonly listsUsbFromKernel = true;
  /** Shared by all VMs and keyed by device id, so that two VMs can never both have one export. */
  private readonly journal: Journal<{ owner: string; device: UsbDevice }>;
  private readonly agent: AgentClient;
  /** By device id. */
  private readonly watches = new Map<string, ExportWatch>();
  /** The watches ask one at a time, so that they never crowd out an attach. */
  private readonly questions = new SerialQueue();
  private rebootCheck: NodeJS.Timeout | undefined;
  /** The exports of an earlier daemon or config have been checked to lead to this VM. */
  private isAddressChecked = false;
  private closed = false;

  constructor(
    private readonly hypervisor: Backend,
    private readonly context: BackendContext,
    private readonly keyOf: (vm: VmConfig) => string,
    /** For each step of the handshake, and for the guest's kernel to give the device an address. */
    private readonly timeouts = { answerMs: 5000, arrivalMs: 10_000 },
  ) {
    const { vm, general, openJournal } = context;
    this.journal = openJournal("usbip-exports");
    this.agent = new AgentClient(vm, general.usbipPort, timeouts.answerMs);
  }

  run(): VmRun | undefined {
    return this.hypervisor.run?.();
  }

  async list(present: readonly Device[]): Promise<Attachment[] | null> {
    const attachments = await this.hypervisor.list(present);
    const isAdopting = attachments && !this.isAddressChecked && this.devices().length > 0;
    const mistake = isAdopting && (await this.mistakeInVsock().catch(() => null));
    this.isAddressChecked = true;
    if (mistake) this.context.log.warn(`Ending the USB/IP exports that were meant for ${mistake}`);
    if (!attachments || mistake) await Promise.all(this.devices().map(({ id }) => this.remove(id)));
    return attachments && [...attachments, ...this.listExports()];
  }

  async attach(device: Device, options: AttachOptions): Promise<Attachment> {
    if (device.kind !== "usb") return this.hypervisor.attach(device, options);
    if (isExported(device)) throw new Failure("in_use", `${device.label} is exported by USB/IP already`);
    try {
      await this.requireOwnVsock();
      await this.agent.offer(device, async (fd) => {
        // The VM may have ended meanwhile, and another may have got its address.
        await this.requireOwnVsock();
        this.journal.set(device.id, { owner: this.keyOf(this.context.vm), device });
        await startExport(device, fd);
      });
      await this.confirm(device);
    } catch (error) {
      await this.remove(device.id);
      throw error;
    }
    this.watch(device);
    return attachmentOf(device, true);
  }

  detach(attachment: Attachment, options?: DetachOptions): Promise<void> {
    const { handle } = attachment;
    if (!handle.startsWith(HANDLE_PREFIX)) return this.hypervisor.detach(attachment, options);
    return this.remove(handle.slice(HANDLE_PREFIX.length));
  }

  async probe(context: ProbeContext): Promise<Finding[] | null> {
    const findings = await this.hypervisor.probe(context);
    if (findings === null) return null;
    try {
      await this.requireOwnVsock();
      await this.agent.connected(async () => {});
      return [...findings, ok(context.check, `its USB/IP agent listens on port ${this.context.general.usbipPort}`)];
    } catch (error) {
      return [...findings, findingOf(context.check, asFailure(error), true)];
    }
  }

  close(): void {
    this.closed = true;
    clearInterval(this.rebootCheck);
    for (const watch of this.watches.values()) watch.close();
    this.hypervisor.close();
  }

  private async requireOwnVsock(): Promise<void> {
    const mistake = await this.mistakeInVsock();
    if (mistake) throw new Failure("unsupported", `no device is sent to ${mistake}`);
  }

  /** Asks the hypervisor whether the config's address is this VM's. If not, names the VM, the mistake and the fix. */
  private async mistakeInVsock(): Promise<string | null> {
    const { name, cid, vsockSocket } = this.context.vm;
    const own = (await this.hypervisor.vsock?.()) ?? {};
    if (vsockSocket !== undefined) {
      // A hypervisor that does not relay by itself knows nothing of the program that does.
      if (own.socket === undefined || (own.socket && isSameFile(own.socket, vsockSocket))) return null;
      return `${name}, as ${vsockSocket} is not its vsock socket; set vsockSocket to the path in its --vsock option`;
    }
    if (own.cid === cid) return null;
    if (own.cid !== undefined) return `${name}, as its CID is ${own.cid} and not ${cid}; set "cid: ${own.cid}"`;
    return `${name}, as it has no CID on the host; ${own.socket ? "set vsockSocket" : "give it a vsock device"}`;
  }

  private listExports(): Attachment[] {
    return this.devices().map((device) => {
      const live = isExported(device) && !this.watches.get(device.id)?.isMissingInGuest;
      if (live) this.watch(device)?.askGuest();
      return attachmentOf(device, live);
    });
  }

  /** The guest's kernel frees its port when the connection ends. */
  private async remove(id: string): Promise<void> {
    this.watches.get(id)?.close();
    this.watches.delete(id);
    if (this.watches.size === 0) clearInterval(this.rebootCheck);
    const device = this.devices().find((other) => other.id === id);
    if (!device) return;
    await endExport(device);
    this.journal.delete(id);
  }

  /** A stored address may be spelt in any way. */
  private devices(): UsbDevice[] {
    const key = this.keyOf(this.context.vm);
    return this.journal
      .entries()
      .flatMap(([, { owner, device }]) => (this.keyOf(parseKey(owner)) === key ? device : []));
  }

  private watch(device: UsbDevice): ExportWatch | undefined {
    if (this.closed) return undefined;
    if (this.watches.size === 0 && this.hypervisor.rebootsUnnoticed) {
      this.rebootCheck = setInterval(() => {
        for (const watch of this.watches.values()) watch.askGuest();
      }, REBOOT_CHECK_MS);
    }
    const find = () => this.questions.run(() => this.agent.find(device));
    const watch = this.watches.get(device.id) ?? new ExportWatch(device, find, this.context.changed);
    this.watches.set(device.id, watch);
    return watch;
  }

  /** On a connection of its own, since the first one belongs to the kernels by now. */
  private async confirm(device: UsbDevice): Promise<void> {
    const { name } = this.context.vm;
    const hasArrived = async (): Promise<boolean> => {
      const answer = await this.agent.find(device);
      if (answer !== "absent" && isExported(device)) return answer === "present";
      throw new Failure("vm_refused", `${name} dropped ${device.label}; see the log of "vhotplug guest" there`);
    };
    if (await waitUntil(hasArrived, this.timeouts.arrivalMs)) return;
    throw new Failure("vm_refused", `${name} does not enumerate ${device.label}; see its kernel's log`);
  }
}

function attachmentOf({ id }: UsbDevice, live: boolean): Attachment {
  return { handle: HANDLE_PREFIX + id, kind: "usb", deviceId: live ? id : null, ours: true };
}

/** Also true if neither exists, so that a missing socket is reported as such. */
function isSameFile(...paths: string[]): boolean {
  const [one, other] = paths.map((path) => statSync(path, { throwIfNoEntry: false }));
  return one?.dev === other?.dev && one?.ino === other?.ino;
}
