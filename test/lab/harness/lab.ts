import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Agent } from "./agent/client.ts";
import { apiSocket, Daemon, type DaemonOptions } from "./daemon.ts";
import {
  EmulatedDevices,
  type PciDevice,
  type PciFunction,
  type UsbKind,
  type UsbOptions,
} from "./devices/emulated.ts";
import { type Gadget, type GadgetOptions, Gadgets } from "./devices/gadgets.ts";
import type { UsbDevice } from "./devices/sysfs.ts";
import type { Variant } from "./image/hardware.ts";
import { connectLocal, type Json } from "./lines.ts";
import { Machine, type MachineSource } from "./machine.ts";
import { mountShares, stageProduct } from "./product.ts";
import { Qmp } from "./qmp.ts";
import { afterUnplug, beforeUnplug } from "./reset.ts";
import { Guest } from "./vms/guest.ts";
import { kernelLessArgs, type LaunchOptions, Vm, type VmOptions } from "./vms/vm.ts";
import { startXenGuest, type XenGuest, type XenGuestOptions } from "./vms/xen.ts";

/** The host under test. Commands, files and sockets come from `Agent`. */
export class Lab extends Agent {
  /** The outer QEMU's monitor. */
  qmp!: Qmp;
  #source: MachineSource;
  #release: () => Promise<void>;
  #dir = "";
  #emulated!: EmulatedDevices;
  #gadgets!: Gadgets;
  #daemons: Daemon[] = [];
  #vms: Vm[] = [];

  constructor(source: MachineSource, release = async () => {}) {
    super();
    this.#source = source;
    this.#release = release;
  }

  /** A lab of one's own, for scripts. Tests share one through `useLab`. */
  static async start(variant: Variant = "linux"): Promise<Lab> {
    const machine = new Machine(variant, await stageProduct());
    const lab = new Lab(machine.provide, () => machine.stop());
    await lab.open();
    return lab;
  }

  async open(fresh = false): Promise<void> {
    this.#dir = await this.#source(fresh);
    await this.attach(join(this.#dir, "agent.sock"));
    this.qmp = await Qmp.over(await connectLocal(join(this.#dir, "qmp.sock")));
    this.#emulated = new EmulatedDevices(this, this.qmp, this.#dir);
    this.#forgetCase();
  }

  async close(): Promise<void> {
    this.#leave();
    await this.#release();
  }

  /** Ends every process and connection, unplugs every device and clears the daemon's files. */
  async reset(): Promise<void> {
    const timeoutMs = 60_000;
    await this.closeConnections();
    await this.run(beforeUnplug, { timeoutMs });
    await this.#emulated.unplugAll();
    await this.run(afterUnplug, { timeoutMs });
    this.#forgetCase();
  }

  /** Swaps the machine for a pristine one, after changes that `reset` does not undo. */
  async replace(): Promise<void> {
    this.#leave();
    await this.open(true);
  }

  /** A real reboot, with the devices still plugged in and libvirt enabled as Debian has it. Call `replace` afterwards. */
  async reboot(): Promise<void> {
    // The lab's initramfs disables libvirt in /etc, to keep the saved lab small.
    const wants = "/usr/local/lib/systemd/system/multi-user.target.wants";
    await this.run(`mkdir -p ${wants}; ln -sf /usr/lib/systemd/system/libvirtd.service ${wants}
      ln -sf /usr/lib/systemd/system/libvirt-guests.service ${wants}`);
    // An emulated boot can take five minutes, during which each service has only a share of the one processor.
    await this.run(`mkdir -p /etc/systemd/system.conf.d
      printf '[Manager]\\nDefaultTimeoutStartSec=300\\n' > /etc/systemd/system.conf.d/lab.conf`);
    await this.qmp.execute("set-action", { reboot: "reset" });
    await this.spawn(["systemctl", "reboot"]);
    await this.qmp.event("RESET", 300_000);
    this.detach();
    await this.attach(join(this.#dir, "agent.sock"), 300_000);
    await this.run(`mkdir -m 777 /run/lab; ${mountShares}`);
  }

  /** Returns once the daemon has logged that it is waiting for devices. */
  async startDaemon(options: DaemonOptions = {}): Promise<Daemon> {
    await this.#daemons.at(-1)?.closeLog();
    const daemon = new Daemon(this, options);
    this.#daemons.push(daemon);
    await daemon.start();
    return daemon;
  }

  /** Sends one request to the daemon's Unix socket and gives the reply. */
  async api(request: object): Promise<Json> {
    const connection = await this.connect(apiSocket);
    try {
      connection.send(request);
      return await connection.nextJson();
    } finally {
      connection.close();
    }
  }

  plugUsb(kind: UsbKind, options: UsbOptions = {}): Promise<UsbDevice> {
    return this.#emulated.plugUsb(kind, options);
  }

  plugGadget(options: GadgetOptions): Promise<Gadget> {
    return this.#gadgets.plug(options);
  }

  /** An e1000 card in an IOMMU group of its own. Slot N is PCI bus N + 1. */
  async plugNic(slot?: number): Promise<PciDevice> {
    const [card] = await this.plugCard([{}], slot);
    return card as PciDevice;
  }

  /** A card whose functions share one IOMMU group. */
  plugCard(functions: PciFunction[], slot?: number): Promise<PciDevice[]> {
    return this.#emulated.plugCard(functions, slot);
  }

  /** A blank image that keeps its contents across replugs, until the next reset. */
  createDisk(sizeMiB?: number): string {
    return this.#emulated.createDisk(sizeMiB);
  }

  /** Presses and releases keys on the USB keyboard plugged last, or else on the PS/2 one. */
  async sendKey(...qcodes: string[]): Promise<void> {
    const keys = qcodes.map((data) => ({ type: "qcode", data }));
    await this.qmp.execute("send-key", { keys });
  }

  /** Moves the USB mouse that a driver began to read last, or else the PS/2 one. */
  async moveMouse(x: number, y: number): Promise<void> {
    const events = Object.entries({ x, y }).map(([axis, value]) => ({
      type: "rel",
      data: { axis, value },
    }));
    await this.qmp.execute("input-send-event", { events });
  }

  /** A QEMU with no kernel: quick, and enough to see what it holds. */
  startVm(name: string, options: VmOptions = {}): Promise<Vm> {
    return this.#start(new Vm(this, name, kernelLessArgs(options), options));
  }

  /** A booted guest, with 15 USB ports of each speed and four PCIe root ports. */
  startGuest(name: string, options: Omit<LaunchOptions, "args"> = {}): Promise<Guest> {
    return this.#start(new Guest(this, name, options));
  }

  startXenGuest(name: string, options: XenGuestOptions = {}): Promise<XenGuest> {
    return startXenGuest(this, name, options);
  }

  /** What is worth reading after a failure. */
  async diagnostics(): Promise<string> {
    const kernel = await this.run("dmesg | tail -n 40", { timeoutMs: 20_000 }).catch(() =>
      readFileSync(join(this.#dir, "console.log"), "utf8").slice(-4000),
    );
    const service = this.#daemons.length === 0 && this.run("journalctl -u vhotplug -n 80 -o cat").catch(() => "");
    const libvirt = this.run("[ -d /run/libvirt/qemu ]; journalctl -u libvirtd -u libvirt-guests -n 30 -o cat");
    const sections = [
      ["libvirt", await libvirt.catch(() => "")],
      ["the service", await service],
      ...this.#daemons.map((daemon) => [`daemon ${daemon.pid}`, daemon.log()]),
      ...this.#vms.map((vm) => [`VM ${vm.name}`, vm.process?.output.stderr]),
      ["kernel", kernel],
    ];
    return sections
      .filter(([, text]) => text)
      .map(([title, text]) => `--- ${title} ---\n${text}`)
      .join("\n");
  }

  async #start<T extends Vm>(vm: T): Promise<T> {
    this.#vms.push(vm);
    await vm.start();
    return vm;
  }

  #forgetCase(): void {
    this.#gadgets = new Gadgets(this);
    this.#daemons = [];
    this.#vms = [];
  }

  #leave(): void {
    this.detach();
    this.qmp?.close();
  }
}
