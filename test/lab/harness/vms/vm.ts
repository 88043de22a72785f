// A QEMU inside the lab, for the daemon to give devices to.
import type { Agent, LabProcess } from "../agent/client.ts";
import { rootPortArgs, xhciArgs } from "../image/guest.ts";
import type { Json } from "../lines.ts";
import { words } from "../qemu.ts";
import { Qmp } from "../qmp.ts";
import { waitFor } from "../wait.ts";
import { describeDevices, nodeOfLink, type VmDevice } from "./devices.ts";

/** A trace event of QEMU, which it writes to its standard error. */
const USB_OPEN_FAILED = "usb_host_open_failure";

export interface LaunchOptions {
  /** Where the daemon's QMP socket goes; `vmSocket(name)` by default. */
  socket?: string;
  /** Runs QEMU as this user, such as `nobody`. */
  user?: string;
  args?: string[];
}

export interface VmOptions extends LaunchOptions {
  /** Ports of each speed on the xHCI controller `xhci`: 15 by default, 0 for no controller. */
  usbPorts?: number;
  /** PCIe root ports, named `rp0` and up; none by default. */
  rootPorts?: number;
}

/** The QMP socket to name in the daemon's config, known before the VM starts. */
export function vmSocket(name: string): string {
  return `/run/lab/${name}.qmp`;
}

/** qboot numbers the PCI buses and halts, where SeaBIOS would spend seconds looking for a disk. */
export function kernelLessArgs({ usbPorts = 15, rootPorts = 0 }: VmOptions) {
  return [
    ...words(`
      -nodefaults -display none -accel kvm -accel tcg,tb-size=4 -m 16 -bios qboot.rom
      -machine q35,sata=off,smbus=off,i8042=off,vmport=off,smm=off`),
    ...(usbPorts > 0 ? xhciArgs(usbPorts) : []),
    ...rootPortArgs(rootPorts),
  ];
}

const isUnplugged = (node: string) => node.endsWith(" (deleted)");

export class Vm {
  readonly name: string;
  /** The QMP socket that is left to the daemon. */
  readonly socket: string;
  process!: LabProcess;
  protected agent: Agent;
  protected monitor!: Qmp;
  #hardware: string[];
  #options: LaunchOptions;

  constructor(agent: Agent, name: string, hardware: string[], options: LaunchOptions) {
    this.agent = agent;
    this.name = name;
    this.socket = options.socket ?? vmSocket(name);
    this.#hardware = hardware;
    this.#options = options;
  }

  get pid(): number {
    return this.process.pid;
  }

  /** Its entry for the `vms` list of a config. */
  get config() {
    return { name: this.name, type: "qemu", socket: this.socket };
  }

  /** Starts it again after `kill` or `quit`. */
  async start(): Promise<void> {
    await this.launch(this.socket);
  }

  /** Runs a QMP command on the test's own monitor. */
  qmp(command: string, args?: object): Promise<Json> {
    return this.monitor.execute(command, args);
  }

  qmpEvent(name: string, timeoutMs?: number): Promise<Json> {
    return this.monitor.event(name, timeoutMs);
  }

  /** Pauses it, and writes its state to a file. */
  save(file: string): Promise<void> {
    return this.monitor.saveState(file);
  }

  /** For a VM that was started with `-incoming defer`. Rejects if QEMU exits. */
  load(file: string): Promise<void> {
    return this.monitor.restoreState(`file:${file}`);
  }

  /** What QEMU holds besides its own controller and root ports. */
  devices(): Promise<VmDevice[]> {
    return describeDevices(this.agent, this.monitor, this.pid);
  }

  /** The nodes under /dev/bus/usb that QEMU has open, leaving out those of unplugged devices. */
  async openUsbNodes(): Promise<string[]> {
    return [...new Set((await this.usbDescriptors()).filter((node) => !isUnplugged(node)))];
  }

  /**
   * The node behind each of QEMU's USB descriptors. QEMU never closes the descriptor of a device that was unplugged
   * before it could open it, and no command makes it do so. One unplugged node is left out for each such failure.
   */
  async usbDescriptors(): Promise<string[]> {
    const files = await this.agent.openFiles(this.pid);
    const nodes = files.map(nodeOfLink).filter((node) => node.startsWith("/dev/bus/usb/"));
    const unplugged = nodes.filter(isUnplugged).slice(this.failedUsbOpens());
    return [...nodes.filter((node) => !isUnplugged(node)), ...unplugged].sort();
  }

  /** How often this run of QEMU was given a USB device that it could not open. */
  failedUsbOpens(): number {
    return this.process.output.stderr.split(USB_OPEN_FAILED).length - 1;
  }

  freeze(): Promise<void> {
    return this.process.signal("SIGSTOP");
  }

  thaw(): Promise<void> {
    return this.process.signal("SIGCONT");
  }

  /** SIGKILL, which leaves a dead socket behind. */
  kill(): Promise<void> {
    return this.process.kill();
  }

  /** A clean exit, which removes the socket. */
  async quit(): Promise<void> {
    await this.process.signal("SIGTERM");
    await waitFor(`${this.name} to exit`, () => !this.process.running());
  }

  async restart(): Promise<void> {
    await this.kill();
    await this.start();
  }

  protected async launch(daemonSocket: string): Promise<void> {
    const testSocket = `/run/lab/${this.name}.test`;
    const argv = [
      ...["qemu-system-x86_64", "-name", this.name, ...this.#hardware],
      ...["-qmp", `unix:${daemonSocket},server=on,wait=off`],
      ...["-qmp", `unix:${testSocket},server=on,wait=off`],
      ...["-trace", USB_OPEN_FAILED],
      ...(this.#options.args ?? []),
    ];
    this.process = await this.agent.spawn(argv, { user: this.#options.user });
    try {
      const connection = await waitFor(`${this.name}'s monitor`, () => {
        if (!this.process.running()) throw new Error("QEMU exited");
        return this.agent.connect(testSocket).catch(() => undefined);
      });
      this.monitor = await Qmp.over(connection);
    } catch (cause) {
      await this.kill();
      const said = this.process.output.stderr;
      throw new Error(`${this.name} did not start:\n${said}`, { cause });
    }
  }
}
