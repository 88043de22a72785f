// Who is at the other end of a connection.
import { readSync, writeSync } from "node:fs";
import type { Socket } from "node:net";
import { CLOEXEC, closeAfter } from "../libc.ts";
import { fdOf } from "./fd-passing.ts";
import { getsockopt, socket as openSocket, SOCK_DGRAM, SOCK_NONBLOCK, SOL_SOCKET } from "./socket.ts";

const SO_PEERCRED = 17;
const SO_PEERGROUPS = 59;
const NGROUPS_MAX = 65_536;
const AF_INET = 2;
const AF_INET6 = 10;
const AF_NETLINK = 16;
const IPPROTO_TCP = 6;
const NETLINK_SOCK_DIAG = 4;
const SOCK_DIAG_BY_FAMILY = 20;
const NLM_F_REQUEST = 1;

/** Room for as many groups as a process can have. Pages that are never written to cost no memory. */
let groups: Uint32Array | undefined;

interface PeerCredentials {
  /** 0 when the peer is in a PID namespace that this process cannot see. */
  pid: number;
  uid: number;
  gid: number;
}

/** Who is at the other end of a Unix socket, as the kernel noted when that end connected or began to listen. */
export function peerCredentials(socket: Socket | number): PeerCredentials {
  const fd = typeof socket === "number" ? socket : fdOf(socket);
  const fields = new Uint32Array(3);
  getsockopt(fd, SOL_SOCKET, SO_PEERCRED, fields, Uint32Array.of(fields.byteLength));
  return { pid: fields[0] as number, uid: fields[1] as number, gid: fields[2] as number };
}

/** The peer's supplementary groups at that same moment. They need not include its `gid`. */
export function peerGroups(socket: Socket): number[] {
  groups ??= new Uint32Array(NGROUPS_MAX);
  const bytes = Uint32Array.of(groups.byteLength);
  getsockopt(fdOf(socket), SOL_SOCKET, SO_PEERGROUPS, groups, bytes);
  return [...groups.subarray(0, (bytes[0] as number) / groups.BYTES_PER_ELEMENT)];
}

/** The owner of the other end of a TCP connection on loopback. Undefined for any other peer, and for one that has left. */
export function loopbackPeerUid(socket: Socket): number | undefined {
  const [from, to] = [socket.remoteAddress, socket.localAddress].map(loopbackBytes);
  if (!from || !to) return undefined;
  // A `struct nlmsghdr` and a `struct inet_diag_req_v2`, with the cookie that matches any socket.
  const request = Buffer.alloc(72).fill(0xff, 64);
  request.set([request.length, 0, 0, 0, SOCK_DIAG_BY_FAMILY, 0, NLM_F_REQUEST]);
  request.set([from.length === 4 ? AF_INET : AF_INET6, IPPROTO_TCP], 16);
  request.writeUInt16BE(socket.remotePort ?? 0, 24);
  request.writeUInt16BE(socket.localPort ?? 0, 26);
  request.set(from, 28);
  request.set(to, 44);

  const reply = Buffer.alloc(1024);
  try {
    closeAfter(openSocket(AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | CLOEXEC, NETLINK_SOCK_DIAG), (fd) => {
      writeSync(fd, request);
      readSync(fd, reply);
    });
  } catch {
    return undefined;
  }
  // For want of a connection, the kernel describes a listener on that port. A closed socket has no inode, and uid 0.
  const isPeer = reply.readUInt16LE(4) === SOCK_DIAG_BY_FAMILY && reply.readUInt16BE(22) === socket.localPort;
  return isPeer && reply.readUInt32LE(84) !== 0 ? reply.readUInt32LE(80) : undefined;
}

function loopbackBytes(address = ""): number[] | undefined {
  if (address === "::1") return [...Array<number>(15).fill(0), 1];
  return /^(?:::ffff:)?(127\.[\d.]+)$/.exec(address)?.[1]?.split(".").map(Number);
}
