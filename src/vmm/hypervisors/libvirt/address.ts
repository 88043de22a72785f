import { userInfo } from "node:os";
import { listNames } from "../../../common/text.ts";
import type { VmConfig } from "../../../model/config.ts";
import { formatKey, mistakeInCase } from "../../shared/address.ts";

export const SYSTEM_URI = "qemu:///system";
const USER_URI = "qemu+unix:///session?socket=/run/user/UID/libvirt/libvirt-sock";

export function key({ type, name, domain = name, uri = SYSTEM_URI }: VmConfig): string {
  const plain = uri.replace("+unix://", "://");
  return formatKey({ type, domain, uri: plain === SYSTEM_URI ? undefined : plain });
}

/** `known` has the names of all domains at the VM's `uri`. */
export function mistakeInDomain({ name, domain = name, uri = SYSTEM_URI }: VmConfig, known: string[]): string | null {
  if (known.some((other) => other.trimEnd() === domain.trimEnd())) return null;
  const others = known.length === 0 ? "nor any other" : `only ${listNames(known)}`;
  const unknown = mistakeInCase(uri, domain, known) ?? `${uri} has no domain "${domain}", ${others}`;
  if (!uri.endsWith("/session")) return unknown;
  const fix = `leave out "uri" for the system's domains, or use ${USER_URI} for another user's`;
  return `${unknown}. That is the session of ${userInfo().username}; ${fix}`;
}
