import { existsSync } from "node:fs";
import { homedir, userInfo } from "node:os";
import { Failure } from "../../../common/failure.ts";
import { listNames } from "../../../common/text.ts";
import type { VmConfig } from "../../../model/config.ts";
import { formatKey, mistakeInCase } from "../../shared/address.ts";

export const SYSTEM_URI = "qemu:///system";
/** The modular daemon's comes first, as for libvirt's own clients. */
const SOCKET_NAMES = ["virtqemud-sock", "libvirt-sock"];
export const SYSTEM_SOCKETS = SOCKET_NAMES.map((name) => `/run/libvirt/${name}`);
const USER_URI = "qemu:///session?socket=/run/user/UID/libvirt/libvirt-sock";

/** The socket to connect to, and the name to ask for there. */
export function endpointOf(uri: string, readOnly: boolean): { socket: string; name: string } {
  const [, scope, query] = /^qemu(?:\+unix)?:\/\/\/(system|session)(?:\?(.*))?$/.exec(uri) ?? [];
  if (scope === undefined) {
    const fix = `leave out "uri" for the system's domains, or use ${USER_URI} for a user's`;
    throw new Failure("config_error", `${uri} does not lead to a Unix socket of libvirt's QEMU driver; ${fix}`);
  }
  const { XDG_RUNTIME_DIR: runtime } = process.env;
  const session = `${runtime || `${homedir()}/.cache`}/libvirt/libvirt-sock`;
  const usual = scope === "session" ? session : `${SYSTEM_SOCKETS[1]}${readOnly ? "-ro" : ""}`;
  const given = new URLSearchParams(query).get("socket");
  // Either name stands for both, since distributions differ in the daemon that they run.
  const spellings = SOCKET_NAMES.map((name) => (given ?? usual).replace(/(virtqemud|libvirt)-sock(?=(-ro)?$)/, name));
  const socket = [...(given ? [given] : []), ...spellings].find(existsSync) ?? given ?? usual;
  return { socket, name: `qemu:///${scope}` };
}

export function key({ type, name, domain = name, uri = SYSTEM_URI }: VmConfig): string {
  const plain = uri.replace("+unix://", "://");
  return formatKey({ type, domain, uri: plain === SYSTEM_URI ? undefined : plain });
}

/** `domains` are all those at the VM's `uri`. */
export function mistakeInDomain(vm: VmConfig, domains: readonly { name: string }[]): string | null {
  const { domain = vm.name, uri = SYSTEM_URI } = vm;
  const known = domains.map(({ name }) => name);
  if (known.includes(domain)) return null;
  const others = known.length === 0 ? "nor any other" : `only ${listNames(known)}`;
  const unknown = mistakeInCase(uri, domain, known) ?? `${uri} has no domain "${domain}", ${others}`;
  if (!uri.endsWith("/session")) return unknown;
  const fix = `leave out "uri" for the system's domains, or use ${USER_URI} for another user's`;
  return `${unknown}. That is the session of ${userInfo().username}; ${fix}`;
}
