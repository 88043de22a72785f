import { messageOf } from "../common/failure.ts";
import { findProgram } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { BusConnection } from "../linux/dbus/connection.ts";
import { error, type Finding, ok, warning } from "../model/finding.ts";
import type { Program } from "../vmm/hypervisor.ts";
import { programsFor } from "../vmm/registry.ts";
import { rulesOf } from "./needs.ts";

export function checkPrograms(config: Config): Finding[] {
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
  return [...locate("programs", programs), ...locate("hooks", hooks)];
}

function locate(check: string, programs: readonly Program[]): Finding[] {
  const byName = new Map(programs.map((program) => [program.name, program]));
  return [...byName.values()].map(({ name, fix, optional }) => {
    const path = findProgram(name);
    if (path !== null) return ok(check, `found ${path}`);
    return (optional ? warning : error)(check, `${name} is missing, or not executable`, fix);
  });
}

export async function checkLogind({ general, usbAuthorization }: Config): Promise<Finding[]> {
  const options = [
    ...(general.detachOnSleep ? ["detachOnSleep"] : []),
    ...(usbAuthorization.enable && usbAuthorization.holdWhileLocked ? ["holdWhileLocked"] : []),
  ];
  if (options.length === 0) return [];
  try {
    const bus = new BusConnection("system");
    const logind = { destination: "org.freedesktop.login1", path: "/", interface: "org.freedesktop.DBus.Peer" };
    await bus.call(logind, "Ping").finally(() => bus.close());
    return [ok("logind", "logind answers")];
  } catch (cause) {
    const fix = `systemctl start dbus systemd-logind, or turn off ${options.join(" and ")}`;
    return [error("logind", `logind cannot be asked: ${messageOf(cause)}`, fix)];
  }
}
