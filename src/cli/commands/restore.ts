import { existsSync, rmSync } from "node:fs";
import { basename } from "node:path";
import { Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { run } from "../../common/run.ts";
import { waitUntil } from "../../common/wait.ts";
import { loadConfig } from "../../config/load.ts";
import { acceptedFileOf, USUAL_CONFIG } from "../../config/locate.ts";
import { openLog } from "../../daemon/log.ts";
import { Locks } from "../../daemon/start/locks.ts";
import { inspectHost } from "../../devices/linux-host.ts";
import { AuthorizationDefaults, type Restored } from "../../devices/usb/defaults.ts";
import { PortClaims } from "../../devices/usb/port-claims.ts";
import { isPresent } from "../../linux/sysfs.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/config.ts";
import type { UsbDevice } from "../../model/device.ts";
import { readAccepted } from "../../state/accepted-config.ts";
import { journalsIn } from "../../state/journal.ts";
import { print } from "../output.ts";

const CLOSE_TIMEOUT_MS = 2_000;
const UNIT = "vhotplug.service";
const SYSTEMCTL_TIMEOUT_MS = 60_000;

/** Undoes USB authorization. It is for emergencies, so it needs neither a usable config nor the journals. */
export async function restore({ config }: { config?: string }): Promise<number> {
  if (process.getuid?.() !== 0) throw new Failure("permission_denied", "restore needs root: sudo vhotplug restore");
  const log = openLog();
  const acceptedFile = acceptedFileOf(config ?? USUAL_CONFIG);
  const accepted = readAccepted(acceptedFile);
  const directory = accepted?.runtimeDir ?? (await runtimeDir(config, log));
  const problems: string[] = [];
  const unit = await stopCrashingUnit(problems);
  const locks = new Locks(log);
  locks.lockRuntimeDir(directory);
  locks.lockUsb();
  if (/^NFileDescriptorStore=[1-9]/m.test(unit)) await freeClaimedPorts(problems, log);
  const defaults = new AuthorizationDefaults(journalsIn(directory, log));
  const recorded = defaults.isRecorded();
  const restored = await defaults.restore();
  // With no config in it, this file says only that USB is to stay guarded.
  if (accepted?.text === "") for (const file of [acceptedFile, `${acceptedFile}.copy`]) rmSync(file, { force: true });
  print(...summary(restored, recorded));
  problems.push(...restored.problems);
  for (const problem of problems) log.error(problem);
  return problems.length === 0 ? 0 : 1;
}

async function runtimeDir(config: string | undefined, log: Log): Promise<string> {
  if (config === undefined) return DEFAULT_RUNTIME_DIR;
  try {
    return (await loadConfig(config)).config.general.runtimeDir;
  } catch (error) {
    log.warn(`Going on without the config: ${messageOf(error)}`);
    return DEFAULT_RUNTIME_DIR;
  }
}

/** Refuses while the service runs. Resolves to the unit's properties, as `systemctl show` prints them. */
async function stopCrashingUnit(problems: string[]): Promise<string> {
  if (!existsSync("/run/systemd/system")) return "";
  const unit = await systemctl(["show", "--property=ActiveState,NFileDescriptorStore"], problems);
  if (/^ActiveState=(active|reloading)$/m.test(unit)) {
    const fix = `turn usbAuthorization off and reload, or first run "systemctl stop ${UNIT}"`;
    throw new Failure("in_use", `the daemon is running and would block devices again; ${fix}`);
  }
  // A daemon that crashes again and again would undo this at its next start.
  if (/^ActiveState=activating$/m.test(unit)) await systemctl(["stop"], problems);
  return unit;
}

/** systemd keeps a dead daemon's port claims, and nothing that is plugged into such a port would get a driver. */
async function freeClaimedPorts(problems: string[], log: Log): Promise<void> {
  // systemd refuses to clean a failed unit.
  await systemctl(["reset-failed"], problems);
  await systemctl(["clean", "--what=fdstore"], problems);
  // It closes descriptors in the background, and only an attempt to claim a port shows that it is free.
  const claims = new PortClaims(log);
  const { devices } = await inspectHost(null, log);
  const isFree = (device: UsbDevice): Promise<boolean> =>
    claims.claim(device).then(
      () => claims.free(device.id).then(() => true),
      () => !isPresent(device),
    );
  for (const device of devices.filter((device) => device.kind === "usb")) {
    const freed = await waitUntil(() => isFree(device), CLOSE_TIMEOUT_MS);
    if (!freed) problems.push(`The port of ${device.label} is still claimed; replug the device if it gets no driver`);
  }
}

async function systemctl(args: readonly string[], problems: string[]): Promise<string> {
  try {
    const { exitCode, stdout, stderr } = await run("systemctl", [...args, UNIT], { timeoutMs: SYSTEMCTL_TIMEOUT_MS });
    if (exitCode === 0) return stdout;
    throw new Error(stderr.trim() || "it did not finish");
  } catch (error) {
    problems.push(`"systemctl ${args.join(" ")} ${UNIT}" failed, so some ports may stay claimed: ${messageOf(error)}`);
    return "";
  }
}

function summary({ controllers, admitted }: Restored, recorded: boolean): string[] {
  if (controllers.size === 0) return ["This machine has no USB controller to restore."];
  const lines = [
    ...(recorded ? [] : ["The earlier settings were not recorded, so the kernel's boot settings are used."]),
    ...[...controllers].map(([hub, value]) => `${basename(hub)}: authorized_default is ${value}`),
    ...admitted.map((device) => `${basename(device)}: authorized`),
  ];
  if (![...controllers.values()].includes("0")) return lines;
  const next = recorded
    ? "Run this command again to use the kernel's boot setting instead."
    : "See usbcore.authorized_default in /proc/cmdline.";
  return [
    ...lines,
    `A controller with the value 0 blocked new devices before vhotplug started, and still does. ${next}`,
  ];
}
