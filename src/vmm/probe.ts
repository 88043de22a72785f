import type { Failure } from "../common/failure.ts";
import { type Finding, ok, problemIf, warning } from "../model/finding.ts";
import { SUPER, type UsbPort } from "./shared/port-choice.ts";

export interface ProbeContext {
  /** The `check` of its findings. */
  check: string;
  /** A rule sends it USB devices, other than by USB/IP. */
  needsUsb: boolean;
  /** A USB device may come, by a rule or by the answer to a prompt. */
  mayGetUsb: boolean;
  needsPciSlots: boolean;
}

/** `free` is null without a controller. No free port is only a warning, as the VM may have all its devices already. */
export function usbPortsFinding({ check, needsUsb }: ProbeContext, free: number | null, fix: string): Finding {
  if (free === null) return problemIf(needsUsb)(check, "it has no USB controller", fix);
  return free > 0 ? ok(check, `free USB ports: ${free}`) : warning(check, "it has no free USB port", fix);
}

/** For a hypervisor that tells the speed of each port. */
export function usbPortsFindings(context: ProbeContext, ports: readonly UsbPort[], fix: string): Finding[] {
  const speeds = ports.filter(({ holder }) => holder === null).map(({ fastest }) => fastest);
  const findings = [usbPortsFinding(context, ports.length > 0 ? speeds.length : null, fix)];
  if (speeds.length === 0 || speeds.includes(SUPER)) return findings;
  return [...findings, warning(context.check, `its free USB ports run at ${Math.max(...speeds)} Mbit/s at most`, fix)];
}

/** Only a warning, as the VM may have got its devices at its start. */
export function pciSlotsFinding({ check }: ProbeContext, free: number, fix: string): Finding {
  if (free > 0) return ok(check, `free PCIe ports and PCI buses: ${free}`);
  return warning(check, "it has no free PCIe root port for a card, disk or input device", fix);
}

/** A back end's message has its fix, if it knows one, after the first semicolon. */
export function findingOf(check: string, { code, message }: Failure, needed: boolean): Finding {
  const [cause = message, ...rest] = message.split("; ");
  const starting = code === "vm_not_ready";
  const usual = starting
    ? "try again once it has started"
    : "make sure that the hypervisor is running, and that this user may use it";
  return problemIf(needed && !starting)(check, cause, rest.join("; ") || usual);
}
