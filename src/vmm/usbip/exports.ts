import { Failure } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import { endExport, isExported, startExport } from "../../devices/usb/usbip-stub.ts";
import type { UsbDevice } from "../../model/device.ts";
import type { Journal } from "../../state/journal.ts";
import type { BackendContext } from "../backend.ts";
import { hypervisorOf } from "../registry.ts";
import { AgentClient } from "./agent-client.ts";
import { type LossWatch, watchLoss } from "./loss-watch.ts";
import { PresenceCheck } from "./presence-check.ts";

/** For a hypervisor that does not report a guest's reboot. */
const REBOOT_CHECK_MS = 10_000;

export interface Timeouts {
  /** For each step of the handshake. */
  answerMs: number;
  /** For the guest's kernel to give the device an address. */
  arrivalMs: number;
}

/** The devices that the host exports to one VM. The kernel says whether one is exported, and a journal says to whom. */
export class Exports {
  /** Shared by all VMs and keyed by device id, so that two VMs can never both claim one export. */
  private readonly journal: Journal<{ owner: string; device: UsbDevice }>;
  private readonly owner: string;
  private readonly agent: AgentClient;
  private readonly presenceCheck: PresenceCheck;
  private readonly watches = new Map<string, LossWatch>();
  /** The ids of devices that are still connected, but that the guest says it does not have. */
  private readonly missingInGuest = new Set<string>();
  private rebootCheck: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly context: BackendContext,
    private readonly timeouts: Timeouts,
  ) {
    const { vm, general, openJournal } = context;
    this.journal = openJournal("usbip-exports");
    this.owner = JSON.stringify([vm.type, vm.socket, vm.uri, vm.domain]);
    this.agent = new AgentClient(vm, general.usbipPort, timeouts.answerMs);
    this.presenceCheck = new PresenceCheck(this.agent, ({ id }) => {
      this.missingInGuest.add(id);
      context.changed();
    });
  }

  list(): { id: string; live: boolean }[] {
    return this.devices().map((device) => {
      const live = isExported(device) && !this.missingInGuest.has(device.id);
      if (live && !this.closed) {
        this.watch(device);
        this.presenceCheck.add(device);
      }
      return { id: device.id, live };
    });
  }

  async add(device: UsbDevice): Promise<void> {
    if (isExported(device)) throw new Failure("in_use", `${device.label} is exported by USB/IP already`);
    try {
      await this.agent.offer(device, (fd) => {
        this.journal.set(device.id, { owner: this.owner, device });
        return startExport(device, fd);
      });
      await this.confirm(device);
    } catch (error) {
      await this.remove(device.id);
      throw error;
    }
    if (!this.closed) this.watch(device);
  }

  /** The guest's kernel frees its port when the connection ends. */
  async remove(id: string): Promise<void> {
    this.watches.get(id)?.close();
    this.watches.delete(id);
    if (this.watches.size === 0) this.stopRebootCheck();
    this.presenceCheck.drop(id);
    const device = this.devices().find((other) => other.id === id);
    if (device) {
      await endExport(device);
      this.journal.delete(id);
    }
    this.missingInGuest.delete(id);
  }

  async removeAll(): Promise<void> {
    await Promise.all(this.devices().map(({ id }) => this.remove(id)));
  }

  close(): void {
    this.closed = true;
    this.presenceCheck.close();
    this.stopRebootCheck();
    for (const watch of this.watches.values()) watch.close();
  }

  private devices(): UsbDevice[] {
    return this.journal.entries().flatMap(([, { owner, device }]) => (owner === this.owner ? [device] : []));
  }

  private stopRebootCheck(): void {
    clearInterval(this.rebootCheck);
    this.rebootCheck = undefined;
  }

  private watch(device: UsbDevice): void {
    if (hypervisorOf(this.context.vm).rebootsUnnoticed)
      this.rebootCheck ??= setInterval(() => this.list(), REBOOT_CHECK_MS);
    if (!this.watches.has(device.id))
      this.watches.set(
        device.id,
        watchLoss(device, () => this.context.changed()),
      );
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
