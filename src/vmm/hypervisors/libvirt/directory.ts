import { userInfo } from "node:os";
import { Failure } from "../../../common/failure.ts";
import type { VmConfig } from "../../../model/config.ts";
import type { VmDirectory } from "../../hypervisor.ts";
import { SYSTEM_URI, TYPE } from "./address.ts";
import { domainNames, watchEvents } from "./virsh.ts";

const MAX_LISTED = 10;
const USER_URI = "qemu+unix:///session?socket=/run/user/UID/libvirt/libvirt-sock";

export const directory: VmDirectory = {
  async list() {
    try {
      return (await domainNames()).map((domain) => ({ name: domain, type: TYPE, domain }));
    } catch (error) {
      // `run` reports this for a program that it cannot start.
      if (error instanceof Failure && error.message.includes("it is not installed")) return null;
      throw error;
    }
  },

  watch: (log, changed) => watchEvents(undefined, ["event 'lifecycle' for domain "], log, changed),
};

export async function mistakeIn({ name, domain = name, uri = SYSTEM_URI }: VmConfig): Promise<string | null> {
  const known = await domainNames(uri);
  if (known.some((other) => other.trimEnd() === domain.trimEnd())) return null;
  const unknown = describeUnknownDomain(uri, domain, known);
  if (!uri.endsWith("/session")) return unknown;
  const fix = `leave out "uri" for the system's domains, or use ${USER_URI} for another user's`;
  return `${unknown}. That is the session of ${userInfo().username}; ${fix}`;
}

function describeUnknownDomain(uri: string, domain: string, known: readonly string[]): string {
  const unknown = `${uri} has no domain "${domain}"`;
  const meant = known.find((name) => name.toLowerCase() === domain.trim().toLowerCase());
  if (meant !== undefined) return `${unknown}; did you mean "${meant}"?`;
  if (known.length === 0) return `${unknown}, nor any other`;
  return `${unknown}, only ${known.slice(0, MAX_LISTED).join(", ")}${known.length > MAX_LISTED ? " and more" : ""}`;
}
