import { closeSync } from "node:fs";
import { errnoOf, Failure, type FailureCode, messageOf } from "../../common/failure.ts";
import { readLine, sendLine } from "../../guest/line.ts";
import {
  formatRequest,
  REFUSALS,
  REPLIES,
  type Refusal,
  type Reply,
  type Request,
  SPEED_CODES,
  VERSION,
} from "../../guest/protocol.ts";
import { connectUnix, SOCK_STREAM } from "../../linux/sockets/socket.ts";
import { connectVsock } from "../../linux/sockets/vsock.ts";
import type { VmConfig } from "../../model/config.ts";
import type { UsbDevice } from "../../model/device.ts";

const REFUSAL_MEANINGS: Record<Refusal, [FailureCode, string]> = {
  "not-host": [
    "unsupported",
    "accepts only a privileged peer; with vsockSocket, set VHOTPLUG_GUEST_ACCEPT=host there, and with cid, give the daemon CAP_NET_BIND_SERVICE",
  ],
  "bad-version": ["unsupported", `does not speak version ${VERSION}; install the host's version of vhotplug there`],
  "bad-request": ["vm_refused", "did not understand the request"],
  "no-driver": ["vm_not_ready", 'lacks its driver; run "modprobe vhci-hcd" there'],
};

/** The host's end of the handshake, with one connection for each request. */
export class AgentClient {
  constructor(
    private readonly vm: VmConfig,
    private readonly port: number,
    private readonly timeoutMs: number,
  ) {}

  /** Once the guest is ready for the device, calls `handOver` with a socket on which only USB/IP follows. */
  async offer(device: UsbDevice, handOver: (fd: number) => Promise<void>): Promise<void> {
    const { label, speed } = device;
    if (!SPEED_CODES.has(speed)) throw new Failure("unsupported", `USB/IP cannot carry ${label} at ${speed} Mbit/s`);
    await this.connected(async (fd) => {
      const reply = await this.ask(fd, { verb: "import", devid: devidOf(device), speed }, REPLIES.import);
      if (reply === "no-port") throw this.failure("no_free_port", `has no free port for ${speed} Mbit/s`);
      await handOver(fd);
    });
  }

  find(device: UsbDevice): Promise<Reply<"find">> {
    return this.connected((fd) => this.ask(fd, { verb: "find", devid: devidOf(device) }, REPLIES.find));
  }

  /** `work` gets a plain descriptor, since a Node socket would read ahead. */
  async connected<T>(work: (fd: number) => Promise<T>): Promise<T> {
    const { cid, vsockSocket } = this.vm;
    let fd: number;
    try {
      if (vsockSocket === undefined)
        fd = await connectVsock(Number(cid), this.port, this.timeoutMs, { privileged: true });
      else fd = connectUnix(vsockSocket, SOCK_STREAM);
    } catch (error) {
      throw this.unreachable(error);
    }
    try {
      if (vsockSocket !== undefined) await this.askForRelay(fd);
      return await work(fd);
    } finally {
      closeSync(fd);
    }
  }

  /** cloud-hypervisor's form: the hypervisor relays a Unix socket, and closes it if the guest does not accept. */
  private async askForRelay(fd: number): Promise<void> {
    const line = await this.exchange(fd, `CONNECT ${this.port}`).catch((error: unknown) => {
      throw this.unreachable(error);
    });
    if (/^OK \d+$/.test(line)) return;
    throw new Failure("vm_refused", `${this.vm.vsockSocket} is not a hypervisor's vsock socket; check vsockSocket`);
  }

  private exchange(fd: number, line: string): Promise<string> {
    try {
      sendLine(fd, line);
    } catch {
      // An agent that turns a peer away closes at once, but its reason can still be read.
    }
    return readLine(fd, this.timeoutMs);
  }

  private async ask<R extends string>(fd: number, request: Request, replies: readonly R[]): Promise<R> {
    const line = await this.exchange(fd, formatRequest(request)).catch(({ code, message }: Failure) => {
      throw this.failure(code, `failed: ${message}`);
    });
    const reply = replies.find((word) => word === line);
    if (reply) return reply;
    const refusal = REFUSALS.find((word) => word === line);
    if (refusal) throw this.failure(...REFUSAL_MEANINGS[refusal]);
    throw this.failure("vm_refused", `gave an unknown answer; check that "vhotplug guest" has port ${this.port}`);
  }

  private unreachable(error: unknown): Failure {
    const { name, cid, vsockSocket: place = `CID ${cid}` } = this.vm;
    const errno = errnoOf(error);
    if (errno === "EAFNOSUPPORT") return new Failure("unsupported", "this kernel has no vsock: modprobe vhost_vsock");
    if (errno === "EACCES") return new Failure("vm_refused", `no permission to use ${place}`);
    const cause = `${place}, port ${this.port}: ${messageOf(error)}`;
    return new Failure("vm_not_ready", `the agent in ${name} is not up (${cause}); run "vhotplug guest" there`);
  }

  private failure(code: FailureCode, phrase: string): Failure {
    return new Failure(code, `the agent in ${this.vm.name} ${phrase}`);
  }
}

function devidOf({ bus, devnum }: UsbDevice): number {
  return (bus << 16) | devnum;
}
