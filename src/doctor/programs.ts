import type { Config } from "../config/config.ts";
import type { VmType } from "../model/config.ts";
import { error, type Finding, ok } from "../model/finding.ts";
import { rulesOf } from "./needs.ts";
import { findProgram, type System } from "./system.ts";

interface Program {
  name: string;
  fix: string;
}

/** What a back end runs. */
export function programsFor(type: VmType, { general }: Config): Program[] {
  if (type === "crosvm") return [{ name: general.crosvm, fix: "install crosvm, or set general.crosvm to its path" }];
  if (type === "libvirt") return [{ name: "virsh", fix: "install libvirt's clients (libvirt-clients on Debian)" }];
  if (type !== "xen") return [];
  const fix = "install Xen's tools (xen-utils and xenstore-utils on Debian), and put /sbin on PATH";
  return ["xl", "xenstore-ls", "xenstore-write", "xenstore-rm", "xenstore-watch"].map((name) => ({ name, fix }));
}

export function checkPrograms(config: Config, system: System): Finding[] {
  const { general, policy, vms } = config;
  const kmod = (key: "modprobe" | "modinfo"): Program => ({
    name: general[key],
    fix: `install kmod, or set general.${key} to its path; driverPath selectors need it`,
  });
  const programs = [
    ...vms.flatMap(({ type }) => programsFor(type, config)),
    ...(policy.usesDriverPath ? [kmod("modprobe"), kmod("modinfo")] : []),
    ...(general.detachOnSleep ? [{ name: "systemd-inhibit", fix: "install systemd, or turn detachOnSleep off" }] : []),
  ];
  const hooks = rulesOf(config).flatMap(({ hook, name }) =>
    hook ? [{ name: hook, fix: `make it executable (chmod +x), or correct the hook of ${name}` }] : [],
  );
  return [...locate("programs", programs, system), ...locate("hooks", hooks, system)];
}

function locate(check: string, programs: readonly Program[], system: System): Finding[] {
  const fixes = new Map(programs.map(({ name, fix }) => [name, fix]));
  return [...fixes].map(([name, fix]) => {
    const path = findProgram(name, system);
    return path === null ? error(check, `${name} is missing, or not executable`, fix) : ok(check, `found ${path}`);
  });
}
