import type { Socket } from "node:net";
import { errnoOf } from "../common/failure.ts";
import { fdOf, SOL_SOCKET } from "./fd-passing.ts";
import { libcFunction } from "./libc.ts";

const SO_PEERCRED = 17;
const SO_PEERGROUPS = 59;
const USUAL_GROUP_COUNT = 64;

const getsockopt = libcFunction("int getsockopt(int, int, int, void *, void *)");

export interface PeerCredentials {
  /** 0 when the peer is in a PID namespace that this process cannot see. */
  pid: number;
  uid: number;
  gid: number;
}

/** Who is at the other end of a Unix socket, as the kernel noted when that end connected or began to listen. */
export function peerCredentials(socket: Socket): PeerCredentials {
  return credentialsOf(fdOf(socket));
}

/** The same, for a socket that Node does not own. */
export function credentialsOf(fd: number): PeerCredentials {
  const fields = new Uint32Array(3);
  getsockopt(fd, SOL_SOCKET, SO_PEERCRED, fields, Uint32Array.of(fields.byteLength));
  return { pid: fields[0] as number, uid: fields[1] as number, gid: fields[2] as number };
}

/** The peer's supplementary groups at that same moment. They need not include its `gid`. */
export function peerGroups(socket: Socket, room: number = USUAL_GROUP_COUNT): number[] {
  const groups = new Uint32Array(room);
  const bytes = Uint32Array.of(groups.byteLength);
  const count = (): number => (bytes[0] as number) / groups.BYTES_PER_ELEMENT;
  try {
    getsockopt(fdOf(socket), SOL_SOCKET, SO_PEERGROUPS, groups, bytes);
  } catch (error) {
    if (errnoOf(error) === "ERANGE") return peerGroups(socket, count());
    throw error;
  }
  return [...groups.subarray(0, count())];
}
