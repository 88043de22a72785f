import { hex } from "../../common/text.ts";
import type { GeneralConfig } from "../../config/config.ts";
import type { Policy } from "../../policy/policy.ts";
import type { Clause } from "../../policy/selector.ts";
import type { SelectorList } from "../../policy/selector-list.ts";
import type { UsbDevice } from "../device.ts";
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

/** Whether knowing its drivers could make a `deny` or `hostDeny` keep the device from where it would go without. */
export function mayDenyByDriver(policy: Policy, device: UsbDevice): boolean {
  const byDriver = <D>({ selectors }: SelectorList<D>): Clause<D>[] =>
    selectors.flatMap(({ clauses }) => clauses).filter(({ fields }) => fields.driverPath !== undefined);
  const winner = policy.usb.match(device)?.entry;
  const lists = policy.usb.entries.filter((entry) => entry === winner || entry.rule.follow).map(({ deny }) => deny);
  if (!winner && policy.authorization) lists.push(policy.hostDeny);
  const holdsOtherwise = ({ conditions }: Clause<UsbDevice>): boolean =>
    conditions.every(({ names, holds }) => names.includes("driverPath") || holds(device));
  const mayDenyItsDisk = !winner && policy.block.entries.some(({ deny }) => byDriver(deny).length > 0);
  return mayDenyItsDisk || lists.flatMap(byDriver).some(holdsOtherwise);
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
