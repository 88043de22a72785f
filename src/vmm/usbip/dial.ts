// Connections to a guest's vsock port, as plain descriptors: a Node socket would read ahead.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { waitUntil } from "../../common/wait.ts";
import type { VmConfig } from "../../config/config.ts";
import { readLine, sendLine } from "../../guest/line.ts";
import { LAST_RESERVED_PORT } from "../../guest/peers.ts";
import { CLOEXEC, libcFunction } from "../../linux/libc.ts";

const AF_UNIX = 1;
const AF_VSOCK = 40;
const NONBLOCKING_STREAM = 0x801;
const CID_ANY = 0xffffffff;
const POLLOUT = 4;
const POLLERR = 8;
const MAX_PATH_BYTES = 107;
const SOURCE_PORTS = 512;

const socket = libcFunction("int socket(int, int, int)");
const bind = libcFunction("int bind(int, void *, unsigned int)");
const connect = libcFunction("int connect(int, void *, unsigned int)");
const poll = libcFunction("int poll(void *, unsigned long, int)");

/** Ports are used in turn, as a guest may still remember the last connection from one. */
let turn = process.pid;

/** Resolves to a descriptor, which the caller owns. */
export async function dial(vm: VmConfig, port: number, timeoutMs: number): Promise<number> {
  let fd: number | undefined;
  try {
    fd = socket(vm.vsockSocket === undefined ? AF_VSOCK : AF_UNIX, NONBLOCKING_STREAM | CLOEXEC, 0);
    if (vm.vsockSocket === undefined) await connectDirectly(fd, vm.cid ?? CID_ANY, port, timeoutMs);
    else await connectThrough(fd, vm.vsockSocket, port, timeoutMs);
    return fd;
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw explain(error, vm, port);
  }
}

async function connectDirectly(fd: number, cid: number, port: number, timeoutMs: number): Promise<void> {
  bindReservedPort(fd);
  const address = Uint32Array.of(AF_VSOCK, port, cid, 0);
  try {
    connect(fd, address, address.byteLength);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).errno !== -constants.errno.EINPROGRESS) throw error;
  }
  // A struct pollfd: the events that happened are in the upper half of its second word.
  const request = Int32Array.of(fd, POLLOUT);
  if (!(await waitUntil(() => poll(request, 1, 0) > 0, timeoutMs))) throw new Error("the connection timed out");
  if (((request[1] as number) >> 16) & POLLERR) throw new Error("nothing accepts the connection");
}

/** Lets an agent tell the daemon from the host's other users. Without the privilege, any port will do. */
function bindReservedPort(fd: number): void {
  for (let tries = 0; tries < SOURCE_PORTS; tries++) {
    const address = Uint32Array.of(AF_VSOCK, LAST_RESERVED_PORT - (turn++ % SOURCE_PORTS), CID_ANY, 0);
    try {
      bind(fd, address, address.byteLength);
      return;
    } catch (error) {
      if (errnoOf(error) !== "EADDRINUSE") return;
    }
  }
}

/** cloud-hypervisor's form: the hypervisor relays a Unix socket, and closes it if the guest does not accept. */
async function connectThrough(fd: number, path: string, port: number, timeoutMs: number): Promise<void> {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES) {
    throw new Failure("unsupported", `${path} is too long for a socket; use at most ${MAX_PATH_BYTES} bytes`);
  }
  const address = Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path)]);
  connect(fd, address, address.length);
  sendLine(fd, `CONNECT ${port}`);
  if (/^OK \d+$/.test(await readLine(fd, timeoutMs))) return;
  throw new Failure("vm_refused", `${path} is not a hypervisor's vsock socket; check vsockSocket`);
}

function explain(error: unknown, { name, cid, vsockSocket }: VmConfig, port: number): Failure {
  if (error instanceof Failure) return error;
  const errno = errnoOf(error);
  if (errno === "EAFNOSUPPORT") return new Failure("unsupported", "this kernel has no vsock: modprobe vhost_vsock");
  const place = vsockSocket ?? `CID ${cid}`;
  if (errno === "EACCES") return new Failure("vm_refused", `no permission to use ${place}`);
  const cause = `${place}, port ${port}: ${messageOf(error)}`;
  return new Failure("vm_not_ready", `the agent in ${name} is not up (${cause}); run "vhotplug guest" there`);
}
