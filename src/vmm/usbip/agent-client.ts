import { closeSync } from "node:fs";
import { Failure, type FailureCode } from "../../common/failure.ts";
import { LineError, readLine, sendLine } from "../../guest/line.ts";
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
import type { VmConfig } from "../../model/config.ts";
import type { UsbDevice } from "../../model/device.ts";
import { dial } from "./dial.ts";

const REFUSAL_MEANINGS: Record<Refusal, [FailureCode, string]> = {
  "not-host": [
    "unsupported",
    "accepts only a privileged peer; with vsockSocket, set VHOTPLUG_GUEST_ACCEPT=host there, and with cid, give the daemon CAP_NET_BIND_SERVICE",
  ],
  "bad-version": ["unsupported", `does not speak version ${VERSION}; install the host's version of vhotplug there`],
  "bad-request": ["vm_refused", "did not understand the request"],
  "no-driver": ["vm_not_ready", 'lacks its driver; run "modprobe vhci-hcd" there'],
};
const LINE_FAILURES: Record<LineError["reason"], FailureCode> = {
  closed: "vm_not_ready",
  silent: "vm_unresponsive",
  "too long": "vm_refused",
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

  private async connected<T>(work: (fd: number) => Promise<T>): Promise<T> {
    const fd = await dial(this.vm, this.port, this.timeoutMs);
    try {
      return await work(fd);
    } catch (error) {
      if (error instanceof LineError) throw this.failure(LINE_FAILURES[error.reason], `failed: ${error.message}`);
      throw error;
    } finally {
      closeSync(fd);
    }
  }

  private async ask<R extends string>(fd: number, request: Request, replies: readonly R[]): Promise<R> {
    try {
      sendLine(fd, formatRequest(request));
    } catch {
      // An agent that turns a peer away closes at once, but its reason can still be read.
    }
    const line = await readLine(fd, this.timeoutMs);
    const reply = replies.find((word) => word === line);
    if (reply) return reply;
    const refusal = REFUSALS.find((word) => word === line);
    if (refusal) throw this.failure(...REFUSAL_MEANINGS[refusal]);
    throw this.failure("vm_refused", `gave an unknown answer; check that "vhotplug guest" has port ${this.port}`);
  }

  private failure(code: FailureCode, phrase: string): Failure {
    return new Failure(code, `the agent in ${this.vm.name} ${phrase}`);
  }
}

function devidOf({ bus, devnum }: UsbDevice): number {
  return (bus << 16) | devnum;
}
