// Who may give this machine a USB device, and could thus type on it.

import { Failure } from "../common/failure.ts";
import { readAttribute } from "../linux/sysfs.ts";
import { LAST_RESERVED_PORT } from "../linux/vsock.ts";

const LOOPBACK_CID = 1;
const HOST_CID = 2;

export interface Peer {
  cid: number;
  port: number;
}

export type PeerRule = (peer: Peer) => boolean;

/** A process in the guest always appears as the loopback, whichever CID it binds or calls. */
const RULES: ReadonlyMap<string, PeerRule> = new Map<string, PeerRule>([
  ["host", ({ cid }) => cid === HOST_CID],
  // Binding a reserved port takes CAP_NET_BIND_SERVICE, so this keeps out the host's other users.
  ["privileged-host", ({ cid, port }) => cid === HOST_CID && port <= LAST_RESERVED_PORT],
  // For tests on one machine.
  ["privileged-loopback", ({ cid, port }) => cid === LOOPBACK_CID && port <= LAST_RESERVED_PORT],
]);

/** cloud-hypervisor picks the port itself, and relays only for those who may open its socket on the host. */
export function peerRule(name?: string, firmware = "/sys/class/dmi/id"): PeerRule {
  const usual = readAttribute(firmware, "sys_vendor") === "Cloud Hypervisor" ? "host" : "privileged-host";
  const rule = RULES.get(name || usual);
  if (rule) return rule;
  const names = [...RULES.keys()].join(", ");
  throw new Failure("config_error", `VHOTPLUG_GUEST_ACCEPT is "${name}"; it must be one of ${names}`);
}
