import { messageOf } from "../common/failure.ts";
import type { Config } from "../config/config.ts";
import { error, type Finding, ok } from "../model/finding.ts";
import type { System } from "./system.ts";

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
