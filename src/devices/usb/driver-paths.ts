import { hex } from "../../common/text.ts";
import { findModuleFiles, type ModuleTools } from "../../linux/modules.ts";
import type { Descriptors } from "./descriptors.ts";

/** Devices choose their aliases, so both the work for one and the memory for all are bounded. */
const MAX_ALIASES = 32;
const MAX_CACHED = 256;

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
export function driverPaths(device: Descriptors, tools: ModuleTools): string[] | Promise<string[]> {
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
