// Who gets what. A client has only what the config, the token or the kernel's word about it gives.
import { constants } from "node:fs";
import type { Config } from "../../config/config.ts";
import { ALL_PERMISSIONS, type ApiConfig, type Permission, type VmConfig } from "../../model/config.ts";
import type { Access } from "./client.ts";

/** What the Python tool lets every client do. Here it is for those that the config names. */
const CLASSIC_PERMISSIONS: readonly Permission[] = ["list", "listen", "control"];
/** Up to this one, a CID is the host or its loopback, where any local user can connect. */
export const HOST_CID = 2;

export type Transport = ApiConfig["transports"][number];

/** A Unix socket's owner and mode, as the config has them. */
export interface SocketAccess {
  uid: number;
  gid: number;
  mode: number;
}

/** What the kernel says about the other end of a connection. */
export type Peer =
  | { transport: "unix"; uid: number; pid: number; groups: number[]; socket(): SocketAccess; isAtSeat(): boolean }
  /** `uid` is known only on loopback. */
  | { transport: "tcp"; address: string; port: number; uid?: number }
  /** `isPrivileged`: it is on the host, and calls from a port that ordinary users cannot have. */
  | { transport: "vsock"; cid: number; isPrivileged?: boolean };

type UnixPeer = Extract<Peer, { transport: "unix" }>;

export function transportsOf({ enable, transports }: ApiConfig): Transport[] {
  return enable ? transports : [];
}

/** It may stay connected, if only to send the token. */
export function isAdmitted(peer: Peer, api: ApiConfig): boolean {
  if (!transportsOf(api).includes(peer.transport)) return false;
  if (peer.transport === "unix") return fitsMode(peer) || api.grants.seat.length > 0;
  return peer.transport === "tcp" || (api.allowedCids?.includes(peer.cid) ?? true);
}

/** What a peer may do before it has shown the token. */
export function accessOf(peer: Peer, config: Config): Access {
  const guest = guestOf(peer, config);
  const permissions = isAdmitted(peer, config.general.api) ? (guest?.permissions ?? permissionsOf(peer, config)) : [];
  if (guest) return guest.ownDevicesOnly ? { permissions, onlyVm: guest.name } : { permissions };
  const limits = peer.transport === "vsock" ? config.guestLimits?.find(({ cid }) => cid === peer.cid) : undefined;
  const { atMost = permissions, onlyVm } = limits ?? {};
  return { permissions: permissions.filter((name) => atMost.includes(name)), ...(onlyVm && { onlyVm }) };
}

function permissionsOf(peer: Peer, config: Config): readonly Permission[] {
  const { api } = config.general;
  if (isAdmin(peer, api)) return ALL_PERMISSIONS;
  if (peer.transport !== "unix") {
    return [...(isKnown(peer, config) ? CLASSIC_PERMISSIONS : []), ...api.grants[peer.transport]];
  }
  const byMode = fitsMode(peer) ? [...CLASSIC_PERMISSIONS, ...api.grants.unix] : [];
  return api.grants.seat.length > 0 && peer.isAtSeat() ? [...byMode, ...api.grants.seat] : byMode;
}

/** Root, the daemon's own user, or the Unix socket's owner or group. */
function isAdmin(peer: Peer, api: ApiConfig): boolean {
  if (peer.transport === "vsock") return false;
  // With a token set, root needs it too: a proxy that runs as root speaks for others.
  if (peer.transport === "tcp") return !needsToken(peer, api) && (peer.uid === 0 || peer.uid === process.geteuid?.());
  const { uid, gid } = peer.socket();
  return fitsMode(peer) && (peer.uid === 0 || peer.uid === uid || peer.groups.includes(gid));
}

/** The check that the kernel makes at a connect. It is made here too, as `grants.seat` opens the file to everybody. */
function fitsMode({ uid, groups, socket }: UnixPeer): boolean {
  const { S_IWUSR, S_IWGRP, S_IWOTH } = constants;
  const file = socket();
  const bit = uid === file.uid ? S_IWUSR : groups.includes(file.gid) ? S_IWGRP : S_IWOTH;
  return uid === 0 || (file.mode & bit) !== 0;
}

function guestOf(peer: Peer, { vms }: Config): VmConfig | undefined {
  return peer.transport === "vsock" ? vms.find(({ cid }) => cid === peer.cid) : undefined;
}

export function needsToken(peer: Peer, api: ApiConfig): boolean {
  return peer.transport === "tcp" && (api.token !== undefined || api.tokenFile !== undefined);
}

/** The kernel vouches that it is root, or a user or guest that the config names. */
export function isKnown(peer: Peer, config: Config): boolean {
  const { api } = config.general;
  if (peer.transport !== "vsock") return isAdmin(peer, api) || (peer.transport === "unix" && peer.isAtSeat());
  return Boolean(peer.isPrivileged || guestOf(peer, config) || api.allowedCids?.includes(peer.cid));
}

/** What would give a peer the permission that it lacks. */
export function howToGrant(peer: Peer, config: Config, permission: Permission): string {
  const { api } = config.general;
  const isClassic = CLASSIC_PERMISSIONS.includes(permission);
  const grant = (to: keyof ApiConfig["grants"]): string =>
    `add "grants: {${to}: [${[...api.grants[to], permission].join(", ")}]}" to general.api`;
  if (peer.transport === "tcp") {
    const proof = needsToken(peer, api) ? "send the token" : "run as root on the host, set general.api.tokenFile";
    return `${proof}, or ${grant("tcp")}, which gives it to every TCP client`;
  }
  if (peer.transport === "unix") {
    if (api.grants.seat.includes(permission)) return "it is only for the user at this machine's screen";
    return `run as root, join the socket's group, or ${grant("seat")} for the user at this machine's screen`;
  }
  const guest = guestOf(peer, config);
  if (isAdmitted(peer, api) && guest) {
    const permissions = [...accessOf(peer, config).permissions, permission];
    return `give ${guest.name} "permissions: [${permissions.join(", ")}]" in vms`;
  }
  if (!isClassic) return `${grant("vsock")}, which gives it to every vsock client`;
  const cids = [...(api.allowedCids ?? config.vms.flatMap(({ cid }) => cid ?? [])), peer.cid];
  const line = `add "allowedCids: [${cids.join(", ")}]" to general.api`;
  return peer.cid > HOST_CID ? line : `use the Unix socket, or ${line}, which lets in every user of the host`;
}

/** The user, address or guest, whose connections count together. */
export function originOf(peer: Peer): string {
  if (peer.transport === "unix") return `uid ${peer.uid}`;
  if (peer.transport === "vsock") return `CID ${peer.cid}${peer.isPrivileged ? " with a reserved port" : ""}`;
  return `TCP client ${peer.address}${peer.uid === undefined ? "" : ` with uid ${peer.uid}`}`;
}

export function nameOf(peer: Peer, config: Config): string {
  if (peer.transport === "unix") return `${originOf(peer)} (pid ${peer.pid})`;
  if (peer.transport === "tcp") return `${originOf(peer)} (port ${peer.port})`;
  const guest = guestOf(peer, config);
  return guest ? `${originOf(peer)} (${guest.name})` : originOf(peer);
}
