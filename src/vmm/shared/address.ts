// Where a VM's entry says that the VM is: when two entries mean the same, and what may be wrong with one.
import { realpathSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { orNull } from "../../common/failure.ts";
import type { VmConfig } from "../../model/config.ts";
import type { Hypervisor } from "../hypervisor.ts";

/** By the path as written. A VM's key must not change under it, so each folder is resolved only once. */
const realFolders = new Map<string, string>();

/** For a hypervisor whose VMs each listen on a socket. */
export const AT_SOCKET: Pick<Hypervisor, "address" | "key" | "mistakeIn"> = {
  address: "socket",
  key: ({ type, socket = "" }) => formatKey({ type, socket: realSocket(socket) }),
  mistakeIn: async ({ socket = "" }) => mistakeInSocket(socket),
};

/** Journals store keys, so their form must stay. */
export function formatKey({ type, socket, uri, domain }: Omit<VmConfig, "name">): string {
  return JSON.stringify([type, socket, uri, domain]);
}

export function parseKey(key: string): VmConfig {
  const [type, socket, uri, domain] = (JSON.parse(key) as (string | null)[]).map((part) => part ?? undefined);
  return { name: "", type: type ?? "", socket, uri, domain };
}

/** One spelling for all paths to a socket, which need not exist yet. */
export function realSocket(path: string): string {
  const folder = realFolders.get(dirname(path)) ?? resolveExistingPart(dirname(path));
  realFolders.set(dirname(path), folder);
  return join(folder, basename(path));
}

function resolveExistingPart(path: string): string {
  const real = orNull(() => realpathSync(path));
  return real ?? (dirname(path) === path ? path : join(resolveExistingPart(dirname(path)), basename(path)));
}

/** Says why a VM whose socket or command line has this text must not be treated as plain QEMU. Null if it may be. */
export function refusalOfProxmoxVm(text: string): string | null {
  const vmid = /\/run\/qemu-server\/(\d+)\.qmp\b/.exec(text)?.[1];
  const cause = "Proxmox runs this VM, and could not load a snapshot or hibernation with a device added in this way";
  return vmid ? `${cause}; in place of its type and socket, write "type: proxmox" and "vmid: ${vmid}"` : null;
}

export function mistakeInCase(place: string, domain: string, known: readonly string[]): string | null {
  const meant = known.find((name) => name !== domain && name.toLowerCase() === domain.trim().toLowerCase());
  return meant === undefined ? null : `${place} has no domain "${domain}"; did you mean "${meant}"?`;
}

function mistakeInSocket(socket: string): string | null {
  const found = statSync(socket, { throwIfNoEntry: false });
  if (found)
    return found.isSocket() ? null : `${socket} is ${found.isDirectory() ? "a folder" : "a file"}, not a socket`;
  const path = socket.replace(/^unix:(\/\/)?|^path=/, "").replace(/,(server|wait|nowait|fd)\b.*/, "");
  if (path !== socket) return `its socket is written like a command-line option; give only the path, ${path}`;
  if (/^(~|\$)/.test(socket)) return `the ${socket[0]} in its socket ${socket} is not expanded; give the full path`;
  return socket.startsWith("/") ? null : `its socket ${socket} is looked for in ${process.cwd()}; give the full path`;
}
