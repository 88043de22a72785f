import { hex } from "../../common/text.ts";
import type { GeneralConfig } from "../../model/config.ts";
import type { Descriptors } from "./descriptors.ts";

const TIMEOUT_MS = 10_000;
/** Devices choose their aliases, so both the work for one and the memory for all are bounded. */
const MAX_ALIASES = 32;
const MAX_CACHED = 256;

type Tools = Pick<GeneralConfig, "modprobe" | "modinfo">;

const cache = new Map<string, string[] | Promise<string[]>>();

/** The aliases that the kernel would give the interfaces, which do not exist while the device is unauthorized. */
function modaliases(device: Descriptors): string[] {
  const field = (name: string, value: number, digits = 2): string => name + hex(value, digits).toUpperCase();
  const ids = field("v", device.vendor, 4) + field("p", device.product, 4) + field("d", device.release, 4);
  const classes = field("dc", device.class) + field("dsc", device.subclass) + field("dp", device.protocol);
  const aliases = device.interfaces.map(
    ({ class: code, subclass, protocol, number }) =>
      `usb:${ids}${classes}${field("ic", code)}${field("isc", subclass)}${field("ip", protocol)}${field("in", number)}`,
  );
  return [...new Set(aliases)];
}

/** The module files that would drive a device. Synchronous for a model seen before. Rejects when it cannot tell. */
export function driverPaths(device: Descriptors, tools: Tools): string[] | Promise<string[]> {
  const aliases = modaliases(device).slice(0, MAX_ALIASES);
  const key = [tools.modprobe, tools.modinfo, ...aliases].join("\n");
  const cached = cache.get(key);
  if (cached) return cached;
  const pending = findModuleFiles(aliases, tools);
  if (cache.size >= MAX_CACHED) cache.clear();
  cache.set(key, pending);
  pending.then(
    (paths) => cache.set(key, paths),
    () => cache.delete(key),
  );
  return pending;
}

async function findModuleFiles(aliases: readonly string[], { modprobe, modinfo }: Tools): Promise<string[]> {
  const modules = new Set<string>();
  for (const alias of aliases) {
    for (const name of await outputLines(modprobe, ["-R", alias])) modules.add(name);
  }
  const paths = await Promise.all([...modules].map((name) => outputLines(modinfo, ["-n", name])));
  return [...new Set(paths.flat())];
}

async function outputLines(program: string, args: readonly string[]): Promise<string[]> {
  const { run } = await import("../../common/run.ts");
  const { exitCode, stdout } = await run(program, args, { timeoutMs: TIMEOUT_MS });
  if (exitCode === null) throw new Error(`${program} ${args.join(" ")} did not finish`);
  // Both programs fail for what they do not know.
  return exitCode === 0 ? stdout.split("\n").filter(Boolean) : [];
}
