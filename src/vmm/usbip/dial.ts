// Connections to a guest's vsock port, as plain descriptors: a Node socket would read ahead.

import { closeSync } from "node:fs";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { readLine, sendLine } from "../../guest/line.ts";
import { connect } from "../../linux/socket.ts";
import { AF_UNIX, MAX_SOCKET_PATH_BYTES, unixAddress } from "../../linux/unix-socket.ts";
import { connectVsock, openSocket } from "../../linux/vsock.ts";
import type { VmConfig } from "../../model/config.ts";

/** Resolves to a descriptor, which the caller owns. */
export async function dial(vm: VmConfig, port: number, timeoutMs: number): Promise<number> {
  let fd: number | undefined;
  try {
    if (vm.vsockSocket === undefined) return await connectVsock(Number(vm.cid), port, timeoutMs, { privileged: true });
    fd = openSocket(AF_UNIX);
    await connectThrough(fd, vm.vsockSocket, port, timeoutMs);
    return fd;
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw explain(error, vm, port);
  }
}

/** cloud-hypervisor's form: the hypervisor relays a Unix socket, and closes it if the guest does not accept. */
async function connectThrough(fd: number, path: string, port: number, timeoutMs: number): Promise<void> {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Failure("unsupported", `${path} is too long for a socket; use at most ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  const address = unixAddress(path);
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
