import { Failure } from "../../../common/failure.ts";
import { Timer } from "../../../common/timer.ts";
import { openersOf } from "../../../linux/open-files.ts";
import type { Watch } from "../../../linux/poll.ts";
import { requirePresent } from "../../../linux/sysfs.ts";
import { assignmentOf, namesOf } from "../../../model/assignments.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import { type Finding, ok } from "../../../model/finding.ts";
import type { UsbStreams } from "../../../model/usb-stream.ts";
import type { Attachment, AttachOptions, Backend, BackendContext, VmRun } from "../../backend.ts";
import { findingOf, type ProbeContext } from "../../probe.ts";
import { Monitor } from "../../qmp/monitor.ts";
import { pathOf } from "../../qmp/objects.ts";
import type { Qmp } from "../../qmp/qmp.ts";
import { explainRefusal, unless } from "../../shared/failures.ts";
import { GuestPorts } from "../../shared/guest-ports.ts";
import { type Content, type Machine, readMachine, runsGuest } from "./machine.ts";
import { type ProxmoxNode, THIS_NODE } from "./node.ts";
import { changeSlots, noFreeSlot } from "./slot-changes.ts";
import { HOST_SLOT, slotsIn, swap } from "./slots.ts";
import { plugStream, readStreams, restoreSlot } from "./streams.ts";
import type { PveConfig } from "./vm-config.ts";

/** Proxmox gives up on the socket after 5 s, and on the lock after 10 s. */
const TIMEOUTS = { greetingMs: 2_000, replyMs: 3_000, recheckMs: 2_000 };

export function openBackend(
  context: BackendContext,
  node: ProxmoxNode = THIS_NODE,
  timeouts: Partial<typeof TIMEOUTS> = {},
): Backend {
  return new ProxmoxBackend(context, node, { ...TIMEOUTS, ...timeouts });
}

class ProxmoxBackend implements Backend {
  readonly streams: UsbStreams = {
    list: () =>
      this.monitor
        .use(async (qmp) =>
          (await runsGuest(qmp)) ? (await readStreams(qmp)).flatMap((id) => id ?? []) : this.awaitGuest(),
        )
        .catch(unless("vm_down")),
    add: (id) => this.withLock((qmp, { hasSlots }, config) => plugStream(qmp, config, hasSlots, id)),
    remove: (id) =>
      this.withLock(async (qmp) => {
        const index = (await readStreams(qmp)).indexOf(id);
        if (index >= 0) await restoreSlot(qmp, index);
      }),
  };
  private readonly vmid: number;
  private readonly monitor: Monitor;
  private readonly guestPorts: GuestPorts;
  private readonly lockWatch: Watch;
  private readonly recheck = new Timer();

  constructor(
    private readonly context: BackendContext,
    private readonly node: ProxmoxNode,
    private readonly timeouts: typeof TIMEOUTS,
  ) {
    this.vmid = context.vm.vmid as number;
    const vm = { ...context.vm, socket: node.socketOf(this.vmid) };
    this.monitor = new Monitor({ ...context, vm }, { ...timeouts, isShared: true });
    this.guestPorts = new GuestPorts(context);
    this.lockWatch = node.watch(context.log, context.changed, this.vmid);
  }

  run(): VmRun | undefined {
    return this.monitor.watch.run;
  }

  async list(present: readonly Device[]): Promise<Attachment[] | null> {
    this.recheck.clear();
    const machine = await this.monitor.use(readMachine).catch(unless("vm_down"));
    if (!machine) return null;
    if (!machine.hasGuest && !machine.contents.some(({ is }) => is === "ours")) {
      return this.awaitGuest();
    }
    // An empty slot ruins no saved state, so it can wait until Proxmox is done. The next swap mends it too.
    const config = await this.node.config(this.vmid).catch(() => null);
    if (config && slotsWith("empty", machine, config).length > 0) await this.withLock(async () => {}).catch(() => {});
    const devices = present.filter((device) => device.kind === "usb");
    return machine.contents.flatMap((content, index) => this.attachmentsIn(content, `usb${index}`, devices));
  }

  async attach(device: Device, { guestReset }: AttachOptions): Promise<Attachment> {
    if (device.kind !== "usb") throw new Failure("unsupported", "a Proxmox VM takes only USB devices from vhotplug");
    // Nothing announces a new resource mapping, so the broker may not know of it.
    const assignment = assignmentOf(await this.node.assignments(), device);
    if (assignment) throw new Failure("in_use", assignment);
    return this.withLock(async (qmp, machine, config) => {
      if (!machine.hasGuest) throw new Failure("vm_not_ready", `the guest of VM ${this.vmid} is not running`);
      const [index] = this.guestPorts.preferred(device, slotsWith("placeholder", machine, config), String);
      if (index === undefined) throw noFreeSlot(this.context.vm.name, config, machine.hasSlots);
      const handle = `usb${index}`;
      requirePresent(device);
      const host = { driver: "usb-host", hostdevice: device.node, "guest-reset": guestReset };
      const refusal = await swap(qmp, HOST_SLOT, index, host);
      requirePresent(device);
      if (refusal !== null) throw explainRefusal(`QEMU refused the device: ${refusal}`, []);
      if (!(await qmp.property(pathOf(handle), "attached"))) {
        throw new Failure("vm_refused", "QEMU took the device but did not plug it into the guest");
      }
      this.guestPorts.note(device, String(index));
      return { handle, kind: "usb", deviceId: device.id, ours: true };
    });
  }

  async detach({ handle, ours }: Attachment): Promise<void> {
    if (!ours) throw new Failure("unsupported", `it is Proxmox's own; run qm set ${this.vmid} --delete ${handle}`);
    const index = Number(handle.slice("usb".length));
    await this.withLock(async (qmp, { contents }, { current }) => {
      if (contents[index]?.is !== "ours") return;
      if (slotsIn(current, HOST_SLOT).includes(index)) await swap(qmp, HOST_SLOT, index);
      else await qmp.send("device_del", { id: handle });
    }).catch(unless("vm_down"));
  }

  async setSlots(count?: number): Promise<string> {
    const machine = await this.monitor.use(readMachine).catch(unless("vm_down"));
    const config = await this.node.config(this.vmid);
    const inUse = machine ? slotsWith("ours", machine, config) : [];
    count ??= slotsIn(config.next, HOST_SLOT).length + 1;
    return changeSlots(this.node, { name: this.context.vm.name, config, count, inUse });
  }

  async countSlots(): Promise<number> {
    return slotsIn((await this.node.config(this.vmid)).next, HOST_SLOT).length;
  }

  async probe({ check, needsUsb, mayGetUsb }: ProbeContext): Promise<Finding[] | null> {
    const machine = await this.monitor.use(readMachine);
    if (!machine.hasGuest) return null;
    if (!mayGetUsb) return [];
    const config = await this.node.config(this.vmid);
    const [free, used] = [slotsWith("placeholder", machine, config), slotsWith("ours", machine, config)];
    if (free.length + used.length > 0) return [ok(check, `USB slots: ${free.length} free, ${used.length} in use`)];
    return [findingOf(check, noFreeSlot(this.context.vm.name, config, machine.hasSlots), needsUsb)];
  }

  close(): void {
    this.recheck.close();
    this.lockWatch.close();
    this.monitor.close();
  }

  /** After a backup in stop mode, Proxmox lets the guest run without taking its lock. */
  private awaitGuest(): null {
    const isSame = () => this.monitor.use(runsGuest).then((runs) => !runs, isNotDown);
    this.recheck.poll(this.timeouts.recheckMs, isSame, this.context.changed);
    return null;
  }

  /** For every change to the VM. It mends the empty slots first. */
  private withLock<T>(work: (qmp: Qmp, machine: Machine, config: PveConfig) => Promise<T>): Promise<T> {
    return this.node.withLock(this.vmid, async (config) => {
      const { lock } = config.current;
      // A backup saves only disks, and can take hours.
      if (lock && lock !== "backup") throw new Failure("vm_not_ready", `Proxmox has locked VM ${this.vmid} (${lock})`);
      return this.monitor.use(async (qmp) => {
        const machine = await readMachine(qmp);
        const empty = machine.hasGuest ? slotsWith("empty", machine, config) : [];
        for (const index of empty) await swap(qmp, HOST_SLOT, index);
        return work(qmp, empty.length > 0 ? await readMachine(qmp) : machine, config);
      });
    });
  }

  private attachmentsIn(content: Content, handle: string, devices: readonly UsbDevice[]): Attachment[] {
    if (content.is === "ours") {
      const deviceId = devices.find(({ node }) => node === content.node)?.id ?? null;
      return [{ handle, kind: "usb", deviceId, ours: true }];
    }
    if (content.is !== "proxmox's") return [];
    const named = devices.filter((device) => namesOf(device).includes(content.name ?? ""));
    // Of several devices with its ids, QEMU has one.
    const isOpen = ({ node }: UsbDevice): boolean => openersOf([node], [this.run()?.pid ?? 0]).size > 0;
    const held = named.length > 1 ? named.filter(isOpen) : named;
    return held.map(({ id }) => ({ handle, kind: "usb", deviceId: id, ours: false }));
  }
}

/** The indexes of the slots with this content. */
function slotsWith(content: Content["is"], { hasSlots, contents }: Machine, { current }: PveConfig): number[] {
  return hasSlots ? slotsIn(current, HOST_SLOT).filter((index) => contents[index]?.is === content) : [];
}

function isNotDown({ code }: Failure): boolean {
  return code !== "vm_down";
}
