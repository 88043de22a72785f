// What both machines must agree on: their TLS, how much a peer may ask for, and the ways in which it can be refused.
import { now } from "../common/clock.ts";

/** It is fast on small computers too, which often lack AES instructions. */
export const CIPHER = "TLS_CHACHA20_POLY1305_SHA256";
/** The greeting has named the key already. */
export const IDENTITY = "vhotplug";
export const HANDSHAKE_MS = 15_000;

/** For each pair. */
export const MAX_VMS = 16;
export const MAX_STREAMS = 16;
export const MAX_OPEN_REQUESTS = 64;
export const MAX_MESSAGES_PER_SECOND = 200;

/** Callers that have yet to show their key. */
export const MAX_STRANGERS = 64;
/** For callers that name a pair, and again for those that name the invitation. */
export const MAX_HANDSHAKES_PER_SECOND = 100;

/** Each phrase follows the name of the VM's machine. */
export const REFUSALS = {
  vm_down: "says that the VM is not running",
  unknown_vm: "has no VM of that name, or a new one; see `vhotplugcli peer set` there",
  vm_not_ready: "says that the VM is not ready",
  vm_unresponsive: "gets no answer from the VM",
  not_allowed: "does not let this machine reach the VM; see `vhotplugcli peer set` there",
  limit_exceeded: `takes ${MAX_STREAMS} devices at most from one machine`,
  no_free_port: "has no free USB port or slot in the VM; its log has the fix",
  unsupported: "cannot give this VM a device from another machine; its log has the fix",
  vm_refused: "has a problem with the VM; its log has the cause",
} as const;

/** Returns a function that counts one event, and says whether it is within the limit. */
export function rateLimit(perSecond: number): () => boolean {
  let [start, count] = [now(), 0];
  return () => {
    if (now() - start >= 1000) [start, count] = [now(), 0];
    return ++count <= perSecond;
  };
}
