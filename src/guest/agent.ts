import { closeSync } from "node:fs";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { LAST_PRIVILEGED_PORT } from "../linux/sockets/vsock.ts";
import { readAttribute } from "../linux/sysfs.ts";
import { readLine, sendLine } from "./line.ts";
import { parseRequest, type Refusal, type Reply, type Request } from "./protocol.ts";
import type { Vhci } from "./vhci.ts";

const REQUEST_TIMEOUT_MS = 5000;
const LOOPBACK_CID = 1;
const HOST_CID = 2;

interface Peer {
  cid: number;
  port: number;
}

/** Who may give this machine a USB device, and could thus type on it. */
type PeerRule = (peer: Peer) => boolean;

/** A process in the guest always appears as the loopback, whichever CID it binds or calls. */
const RULES: ReadonlyMap<string, PeerRule> = new Map<string, PeerRule>([
  ["host", ({ cid }) => cid === HOST_CID],
  // Binding a privileged port takes CAP_NET_BIND_SERVICE, so this keeps out the host's other users.
  ["privileged-host", ({ cid, port }) => cid === HOST_CID && port <= LAST_PRIVILEGED_PORT],
  // For tests on one machine.
  ["privileged-loopback", ({ cid, port }) => cid === LOOPBACK_CID && port <= LAST_PRIVILEGED_PORT],
]);

/** cloud-hypervisor picks the port itself, and relays only for those who may open its socket on the host. */
export function peerRule(name?: string, firmware = "/sys/class/dmi/id"): PeerRule {
  const usual = readAttribute(firmware, "sys_vendor") === "Cloud Hypervisor" ? "host" : "privileged-host";
  const rule = RULES.get(name || usual);
  if (rule) return rule;
  const names = [...RULES.keys()].join(", ");
  throw new Failure("config_error", `VHOTPLUG_GUEST_ACCEPT is "${name}"; it must be one of ${names}`);
}

const reply: (fd: number, word: Reply<Request["verb"]> | Refusal) => void = sendLine;

/** The guest's end of the handshake. It remembers no device: the kernel has them, and drops each with its socket. */
export class Agent {
  private readonly refusedCids = new Set<number>();

  constructor(private readonly options: { vhci: Vhci; accepts: PeerRule; log: Log }) {}

  /** Closes `fd` when done. Never rejects. */
  async serve(fd: number, peer: Peer): Promise<void> {
    try {
      if (this.options.accepts(peer)) this.answer(fd, await readLine(fd, REQUEST_TIMEOUT_MS));
      else this.refusePeer(fd, peer);
    } catch (error) {
      this.options.log.debug(`A connection ended early: ${messageOf(error)}`);
    } finally {
      closeSync(fd);
    }
  }

  private refusePeer(fd: number, { cid, port }: Peer): void {
    // Any user can connect, and must not be able to fill the log.
    const level = this.refusedCids.has(cid) ? "debug" : "warn";
    this.refusedCids.add(cid);
    this.options.log[level](`Refused CID ${cid}, port ${port}, which VHOTPLUG_GUEST_ACCEPT does not let in`);
    reply(fd, "not-host");
  }

  private answer(fd: number, line: string): void {
    const { vhci, log } = this.options;
    const request = parseRequest(line);
    if (typeof request === "string") {
      log.warn(`Cannot understand the host's request "${line}"`);
      reply(fd, request);
    } else if (request.verb === "find") reply(fd, this.find(request.devid));
    else if (vhci.ports().length === 0) reply(fd, "no-driver");
    else if (vhci.freePorts(request.speed).length === 0) reply(fd, "no-port");
    else this.import(fd, request.devid, request.speed);
  }

  private find(devid: number): Reply<"find"> {
    const { vhci, log } = this.options;
    const answer = vhci.find(devid);
    try {
      if (answer === "present") vhci.forbidAutosuspend(devid);
    } catch (error) {
      log.warn(`An imported device may stop working when it is idle: ${messageOf(error)}`);
    }
    return answer;
  }

  private import(fd: number, devid: number, speed: number): void {
    const { vhci, log } = this.options;
    const name = `the host's device ${devid & 0xffff} of bus ${devid >>> 16}`;
    // First, since the kernel begins to send as soon as it has the socket.
    reply(fd, "ready");
    try {
      log.info(`Imported ${name} on port ${vhci.attach(fd, devid, speed)}`);
    } catch (error) {
      log.error(`Cannot import ${name}: ${messageOf(error)}`);
    }
  }
}
