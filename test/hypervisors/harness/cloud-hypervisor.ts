import { type Json, type Lab, type LabProcess, waitFor } from "../../lab/harness/index.ts";
import { words } from "../../lab/harness/qemu.ts";
import type { GuestShell } from "../../lab/harness/vms/guest-shell.ts";
import { bootedShell, type GuestImage, shareGuestImage } from "./guest-image.ts";
import { shareProgram } from "./programs.ts";

const MODULES = words("virtio_pci virtio_blk e1000 crc32c_generic ext4");

/** A real cloud-hypervisor inside the lab. */
export class CloudHypervisor {
  readonly program = shareProgram("VHOTPLUG_CLOUD_HYPERVISOR", "cloud-hypervisor");
  readonly socket: string;
  readonly vsockSocket: string;
  process!: LabProcess;
  readonly serialSocket: string;
  #image?: GuestImage;

  constructor(
    readonly lab: Lab,
    readonly name: string,
  ) {
    this.socket = `/run/lab/${name}.api`;
    this.vsockSocket = `/run/lab/${name}.vsock`;
    this.serialSocket = `/run/lab/${name}.serial`;
  }

  /** Its entry for the `vms` list of a config. */
  get config() {
    return { name: this.name, type: "cloud-hypervisor", socket: this.socket };
  }

  /** Returns as soon as the VM runs, long before the guest has booted. */
  async start(args: string[] = []): Promise<void> {
    this.#image ??= await shareGuestImage({ modules: MODULES });
    const { kernel, initrd, cmdline } = this.#image;
    await this.lab.run(["rm", "-f", this.socket, this.vsockSocket, this.serialSocket]);
    this.process = await this.lab.spawn([
      ...[this.program, "--api-socket", `path=${this.socket}`, "--serial", `socket=${this.serialSocket}`],
      ...["--kernel", kernel, "--initramfs", initrd, "--cmdline", cmdline],
      ...words("--console off --memory size=320M"),
      ...args,
    ]);
    await waitFor("cloud-hypervisor's VM to run", async () => {
      if (!this.process.running()) throw new Error(`cloud-hypervisor exited:\n${this.process.output.stderr}`);
      return (await this.lab.exists(this.serialSocket)) && (await this.info()).state === "Running";
    });
  }

  /**
   * The guest's shell, once it has booted. Call it once for each boot. Keep commands under 256 bytes: Linux reads no
   * more than that for one interrupt, and cloud-hypervisor's serial port does not raise another for the rest.
   */
  async booted(): Promise<GuestShell> {
    return bootedShell(await this.lab.connect(this.serialSocket));
  }

  /** A PUT if there is a body, which is null for an endpoint that takes none. */
  async request(endpoint: string, body?: object | null): Promise<{ status: number; body: Json }> {
    const text = body ? JSON.stringify(body) : "";
    const connection = await this.lab.connect(this.socket);
    try {
      const method = body === undefined ? "GET" : "PUT";
      connection.write(`${method} /api/v1/${endpoint} HTTP/1.1\r\nContent-Length: ${text.length}\r\n\r\n${text}`);
      const status = Number((await connection.next()).split(" ")[1]);
      if (status === 204) return { status, body: null };
      // A reply ends with no newline, so a second one has to push it out.
      connection.write("GET /api/v1/vmm.ping HTTP/1.1\r\n\r\n");
      const line = await connection.next((each) => /^[[{]/.test(each));
      return { status, body: JSON.parse(line.slice(0, line.lastIndexOf("HTTP/1.1"))) };
    } finally {
      connection.close();
    }
  }

  async info(): Promise<Json> {
    return (await this.request("vm.info")).body;
  }

  /** The USB sticks that the process has open, by the kernel's account. An unplugged one ends in "(deleted)". */
  async openDisks(): Promise<string[]> {
    const { stdout } = await this.lab.exec(`readlink /proc/${this.process.pid}/fd/*`);
    return [...new Set(stdout.match(/^\/dev\/sd.*/gm))].sort();
  }

  kill(): Promise<void> {
    return this.process.kill();
  }
}
