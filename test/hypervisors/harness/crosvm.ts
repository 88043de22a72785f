import { type Lab, type LabProcess, type LineConnection, quote, waitFor } from "../../lab/harness/index.ts";
import { words } from "../../lab/harness/qemu.ts";
import type { GuestShell } from "../../lab/harness/vms/guest-shell.ts";
import { bootedShell, type GuestImage, shareGuestImage } from "./guest-image.ts";
import { shareProgram } from "./programs.ts";

/** Hands the program one connection as its standard input and output, since crosvm cannot listen for its console. */
const withConsole = (path: string) => [...["socat", `UNIX-LISTEN:${path},unlink-early`], `EXEC:sh ${path}.sh,nofork`];

/** A real crosvm inside the lab. */
export class Crosvm {
  readonly socket: string;
  process!: LabProcess;
  #serial!: LineConnection;
  #shell?: Promise<GuestShell>;

  constructor(
    readonly lab: Lab,
    readonly name: string,
    readonly program: string,
    readonly image: GuestImage,
  ) {
    this.socket = `/run/lab/${name}.sock`;
  }

  /** Its entry for the `vms` list of a config. */
  get config() {
    return { name: this.name, type: "crosvm", socket: this.socket };
  }

  /** Returns as soon as the control socket is there, long before the guest has booted. */
  async start(args: string[] = [], { sandbox = false } = {}): Promise<void> {
    const { lab, image } = this;
    const consoleSocket = `/run/lab/${this.name}.console`;
    const argv = [
      ...[this.program, "--no-syslog", "run", "-s", this.socket, "-i", image.initrd, "-p", image.cmdline],
      ...words("--no-rng -m 256 --serial type=stdout,hardware=serial,num=1,stdin"),
      ...[...(sandbox ? [] : ["--disable-sandbox"]), ...args, image.kernel],
    ];
    await lab.writeFile(`${consoleSocket}.sh`, `exec ${argv.map(quote).join(" ")}`);
    // The sandbox uses /var/empty as its root.
    await lab.run(`rm -f ${this.socket}; mkdir -p /var/empty`);
    this.process = await lab.spawn(withConsole(consoleSocket));
    this.#serial = await waitFor("the console's socket", () => lab.connect(consoleSocket).catch(() => undefined));
    this.#shell = undefined;
    await waitFor("crosvm's control socket", () => {
      if (!this.process.running()) throw new Error(`crosvm exited:\n${this.log()}`);
      return lab.exists(this.socket);
    });
  }

  /** The guest's shell, once it has booted. */
  guest(): Promise<GuestShell> {
    this.#shell ??= bootedShell(this.#serial).catch((cause) => {
      throw new Error(`crosvm said:\n${this.log()}`, { cause });
    });
    return this.#shell;
  }

  log(): string {
    return this.process.output.stderr;
  }

  /** Runs crosvm's own client, such as `usb list`. */
  client(...args: string[]) {
    return this.lab.exec([this.program, "--no-syslog", ...args, this.socket]);
  }

  /** Its main process and, in the sandbox, one for each device. */
  async pids(): Promise<number[]> {
    const { pid } = this.process;
    const children = (await this.lab.attribute(`/proc/${pid}/task/${pid}/children`)) ?? "";
    return [pid, ...(children.match(/\d+/g) ?? []).map(Number)];
  }

  /** The nodes of connected USB devices that it has open. It keeps an unplugged one's until the port is used again. */
  async openUsbNodes(): Promise<string[]> {
    const { stdout } = await this.lab.exec(
      `readlink ${(await this.pids()).map((pid) => `/proc/${pid}/fd/*`).join(" ")}`,
    );
    // A node that an earlier daemon opened has lost its /dev with that daemon's mounts.
    return (stdout.match(/\/bus\/usb\/[\d/]+$/gm) ?? []).map((path) => `/dev${path}`);
  }

  kill(): Promise<void> {
    return this.process.kill();
  }
}

/** A VM named `vm` for a test file, not yet started. Throws if the environment names no crosvm. */
export async function crosvmIn(lab: Lab): Promise<Crosvm> {
  const program = shareProgram("VHOTPLUG_CROSVM", "crosvm");
  const image = await shareGuestImage({
    modules: words("xhci_pci usbhid hid_generic evdev virtio_pci virtio_input e1000"),
  });
  return new Crosvm(lab, "vm", program, image);
}
