// Where a VM's entry says that the VM is: when two entries mean the same, and what may be wrong with one.
import { readdirSync, realpathSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import type { VmConfig } from "../model/config.ts";
import { HYPERVISORS, hypervisorOf } from "./registry.ts";

/** By the path as written. A VM's address must not change under it, so each folder is resolved only once. */
const realFolders = new Map<string, string>();

/** Equal for entries that lead to the same VM, whatever they are called and however their paths are spelt. */
export function addressOf({ type, socket, uri, domain }: VmConfig): string {
  // A journal may name a type that this version lacks.
  const { defaultUri } = HYPERVISORS.find((hypervisor) => hypervisor.type === type) ?? {};
  const path = socket && join(realFolder(dirname(socket)), basename(socket));
  return JSON.stringify([type, path, uri === defaultUri ? undefined : uri, domain]);
}

function realFolder(path: string): string {
  const real = realFolders.get(path) ?? resolveExistingPart(path);
  realFolders.set(path, real);
  return real;
}

function resolveExistingPart(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return dirname(path) === path ? path : join(resolveExistingPart(dirname(path)), basename(path));
  }
}

/** For a VM that seems to be down: what in its entry keeps it from being found, or null. Never rejects. */
export async function mistakeInAddress(vm: VmConfig): Promise<string | null> {
  const { address, mistakeIn } = hypervisorOf(vm);
  try {
    if (address === "socket") return mistakeInSocket(vm.socket ?? "");
    return (await mistakeIn?.(vm)) ?? null;
  } catch {
    return null;
  }
}

function mistakeInSocket(socket: string): string | null {
  const found = statSync(socket, { throwIfNoEntry: false });
  if (found)
    return found.isSocket() ? null : `${socket} is ${found.isDirectory() ? "a folder" : "a file"}, not a socket`;
  const path = socket.replace(/^unix:(\/\/)?|^path=/, "").replace(/,(server|wait|nowait|fd)\b.*/, "");
  if (path !== socket) return `its socket is written like a command-line option; give only the path, ${path}`;
  if (/^(~|\$)/.test(socket)) return `the ${socket[0]} in its socket ${socket} is not expanded; give the full path`;
  if (!socket.startsWith("/")) return `its socket ${socket} is looked for in ${process.cwd()}; give the full path`;
  const meant = inOtherCase(socket);
  return meant === null ? null : `there is no ${socket}; did you mean ${meant}?`;
}

/** A path that exists, and differs from this one in letter case alone. */
function inOtherCase(path: string): string | null {
  if (statSync(path, { throwIfNoEntry: false })) return path;
  const folder = inOtherCase(dirname(path));
  const name = folder && readdirSync(folder).find((other) => other.toLowerCase() === basename(path).toLowerCase());
  return folder && name ? join(folder, name) : null;
}
