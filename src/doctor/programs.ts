import { messageOf } from "../common/failure.ts";
import { findProgram } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { error, type Finding, ok, warning } from "../model/finding.ts";
import type { Program } from "../vmm/hypervisor.ts";
import { programsFor } from "../vmm/registry.ts";
import { rulesOf } from "./needs.ts";
import type { System } from "./system.ts";

export function checkPrograms(config: Config, system: System): Finding[] {
  const { general, policy, vms } = config;
  const kmod = (key: "modprobe" | "modinfo"): Program => ({
    name: general[key],
    fix: `install kmod, or set general.${key} to its path; driverPath selectors need it`,
  });
  const programs = [
    ...vms.flatMap((vm) => programsFor(vm, general)),
    ...(policy.usesDriverPath ? [kmod("modprobe"), kmod("modinfo")] : []),
  ];
  const hooks = rulesOf(config).flatMap(({ hook, name }) =>
    hook ? [{ name: hook, fix: `make it executable (chmod +x), or correct the hook of ${name}` }] : [],
  );
  return [...locate("programs", programs, system), ...locate("hooks", hooks, system)];
}

function locate(check: string, programs: readonly Program[], system: System): Finding[] {
  const byName = new Map(programs.map((program) => [program.name, program]));
  return [...byName.values()].map(({ name, fix, optional }) => {
    const path = findProgram(name, system);
    if (path !== null) return ok(check, `found ${path}`);
    return (optional ? warning : error)(check, `${name} is missing, or not executable`, fix);
  });
}

export async function checkLogind({ general, usbAuthorization }: Config, system: System): Promise<Finding[]> {
  const options = [
    ...(general.detachOnSleep ? ["detachOnSleep"] : []),
    ...(usbAuthorization.enable && usbAuthorization.holdWhileLocked ? ["holdWhileLocked"] : []),
  ];
  if (options.length === 0) return [];
  try {
    await system.askLogind();
    return [ok("logind", "logind answers")];
  } catch (cause) {
    const fix = `systemctl start dbus systemd-logind, or turn off ${options.join(" and ")}`;
    return [error("logind", `logind cannot be asked: ${messageOf(cause)}`, fix)];
  }
}
