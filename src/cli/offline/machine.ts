// What the commands that need no daemon know of the devices.

import type { Log } from "../../common/log.ts";
import { printable } from "../../common/text.ts";
import { readTextFile } from "../../common/text-file.ts";
import type { Config } from "../../config/config.ts";
import { withFingerprintIfReadable } from "../../devices/usb/fingerprint.ts";
import { DEVICE_KINDS, type Device, type UsbDevice } from "../../model/device.ts";
import type { DecisionContext, UserDecision, Verdict } from "../../model/verdict.ts";
import { decide } from "../../policy/decide.ts";
import { byArrival, matchesAmong, policyFor } from "../../policy/host-conditions.ts";
import type { Policy } from "../../policy/policy.ts";
import { listAssignments } from "../../vmm/discovery.ts";
import { parseDeviceList } from "./device-list.ts";

export interface Machine {
  devices: Device[];
  protection: DecisionContext["protection"];
  assignments?: DecisionContext["assignments"];
}

export function warn(message: string): void {
  console.error(`warning: ${printable(message)}`);
}

const WARNINGS_ONLY: Log = { debug() {}, info() {}, warn, error: warn };

/** The devices in a file, in its order, or else those that are connected. */
export async function openMachine(config: Config | null, listFile?: string): Promise<Machine> {
  if (listFile !== undefined) return parseDeviceList(readTextFile(listFile, { allowPipe: true }), listFile);
  const { inspectHost } = await import("../../devices/linux-host.ts");
  const { devices, protection } = await inspectHost(config, WARNINGS_ONLY);
  const byPlace = (a: Device, b: Device): number =>
    DEVICE_KINDS.indexOf(a.kind) - DEVICE_KINDS.indexOf(b.kind) ||
    a.sysName.localeCompare(b.sysName, "en", { numeric: a.kind !== "pci" });
  const complete = devices.map((device) => (device.kind === "usb" ? withFingerprintIfReadable(device) : device));
  return { devices: (await Promise.all(complete)).sort(byPlace), protection, assignments: await listAssignments(warn) };
}

/** Gives each device's verdict and the policy behind it. Of all that the user has said, only `answerFor` counts. */
export function judge(
  { devices, protection, assignments }: Machine,
  whole: Policy,
  answerFor?: (device: Device) => UserDecision | undefined,
): (device: Device) => { policy: Policy; verdict: Verdict } {
  const allowed: UsbDevice[] = [];
  const results = new Map<Device, { policy: Policy; verdict: Verdict }>();
  const usb = devices.filter((device) => device.kind === "usb").sort(byArrival);
  for (const device of new Set([...usb, ...devices])) {
    const policy = policyFor(whole, device, matchesAmong(whole, allowed));
    const siblings = devices.filter((other) => other !== device && other.unit === device.unit);
    const verdict = decide(policy, device, { protection, assignments, siblings, userDecision: answerFor?.(device) });
    if (device.kind === "usb" && verdict.to === "host") allowed.push(device);
    results.set(device, { policy, verdict });
  }
  return (device) => results.get(device) as { policy: Policy; verdict: Verdict };
}
