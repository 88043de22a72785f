import type { Config } from "../../config/config.ts";
import type { ApiConfig, Permission } from "../../model/config.ts";
import { type Access, ALL_PERMISSIONS } from "./client.ts";

/** What the Python tool lets every client do. */
const CLASSIC_PERMISSIONS: readonly Permission[] = ["list", "listen", "control"];

export type Transport = ApiConfig["transports"][number];

/** What the kernel says about the other end of a connection. */
export type Peer =
  | {
      transport: "unix";
      uid: number;
      pid: number;
      groups: number[];
      socketOwner(): { uid: number; gid: number };
      /** The socket's owner or mode has changed, and this peer could no longer connect. */
      isLockedOut(): boolean;
    }
  | { transport: "tcp"; address: string; port: number }
  | { transport: "vsock"; cid: number };

export function transportsOf({ enable, transports }: ApiConfig): Transport[] {
  return enable ? transports : [];
}

export function isAdmitted(peer: Peer, api: ApiConfig): boolean {
  if (!transportsOf(api).includes(peer.transport)) return false;
  return peer.transport !== "vsock" || (api.allowedCids?.includes(peer.cid) ?? true);
}

/** What a peer may do before it has shown the token. */
export function accessOf(peer: Peer, config: Config): Access {
  const { api } = config.general;
  const guest = peer.transport === "vsock" ? config.vms.find((vm) => vm.cid === peer.cid) : undefined;
  const permissions = isAdmitted(peer, api) ? (guest?.permissions ?? permissionsOf(peer, api)) : [];
  if (guest) return guest.ownDevicesOnly ? { permissions, onlyVm: guest.name } : { permissions };
  const limits = peer.transport === "vsock" ? config.guestLimits?.find(({ cid }) => cid === peer.cid) : undefined;
  const { atMost = permissions, onlyVm } = limits ?? {};
  return { permissions: permissions.filter((name) => atMost.includes(name)), ...(onlyVm && { onlyVm }) };
}

function permissionsOf(peer: Peer, api: ApiConfig): readonly Permission[] {
  if (ownsSocket(peer)) return ALL_PERMISSIONS;
  return [...(needsToken(peer, api) ? [] : CLASSIC_PERMISSIONS), ...api.grants[peer.transport]];
}

function ownsSocket(peer: Peer): boolean {
  if (peer.transport !== "unix") return false;
  const { uid, gid } = peer.socketOwner();
  return peer.uid === 0 || peer.uid === uid || peer.groups.includes(gid);
}

export function needsToken(peer: Peer, api: ApiConfig): boolean {
  return peer.transport === "tcp" && (api.token !== undefined || api.tokenFile !== undefined);
}

/** The kernel vouches that it is a user or a guest that the config names. */
export function isKnown(peer: Peer, { vms, general }: Config): boolean {
  if (peer.transport !== "vsock") return ownsSocket(peer);
  return vms.some(({ cid }) => cid === peer.cid) || (general.api.allowedCids?.includes(peer.cid) ?? false);
}

/** The user, address or guest, whose connections count together. */
export function originOf(peer: Peer): string {
  if (peer.transport === "unix") return `uid ${peer.uid}`;
  return peer.transport === "tcp" ? `TCP client ${peer.address}` : `CID ${peer.cid}`;
}

export function nameOf(peer: Peer, config: Config): string {
  if (peer.transport === "unix") return `${originOf(peer)} (pid ${peer.pid})`;
  if (peer.transport === "tcp") return `${originOf(peer)} (port ${peer.port})`;
  const guest = config.vms.find((vm) => vm.cid === peer.cid);
  return guest ? `${originOf(peer)} (${guest.name})` : originOf(peer);
}
