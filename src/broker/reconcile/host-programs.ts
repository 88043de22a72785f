import { InUseByProgram } from "../../common/failure.ts";
import type { Host } from "../../devices/host.ts";
import { describeOpener } from "../../linux/open-files.ts";
import type { Vms } from "../actual/vms.ts";
import { PHASES, type Step } from "./steps.ts";

/**
 * Why a USB device must wait before this step: a program on the host uses it, or a VM that the daemon does not know.
 * A hypervisor would accept such a device, and its guest could not use it.
 */
export function hostProgramIn(step: Step, host: Pick<Host, "inspect">, vms: Pick<Vms, "all">): InUseByProgram | null {
  const { device, record, handover, failedStep, isAuthorized } = step.member;
  // A `prepare` hook may be what stops the program. It gets one chance, and does not run again at every retry.
  const isRetry = PHASES[step.kind] === "enter" && !handover && failedStep?.failure instanceof InUseByProgram;
  if (device.kind !== "usb" || (step.kind !== "take" && !isRetry)) return null;

  const view = host.inspect(device);
  // QEMU claims nothing until its guest configures the device. Only a pass over /proc finds it, and that is too slow
  // for a device that was just plugged in, which no VM can have yet.
  const mayBeInUnknownVm = view.hostDriver === null && isAuthorized !== false && !record.intent.mustChoose;
  if (!view.claimed && !mayBeInUnknownVm) return null;
  // A paused QEMU can keep the descriptor of a device that it has given back.
  const isLeftover = (pid: number): boolean => !view.claimed && vms.all().some((vm) => vm.run?.owns(pid));
  const programs = (view.openers() ?? []).filter(({ pid }) => !isLeftover(pid)).map(describeOpener);
  if (programs.length === 0 && !view.claimed) return null;
  return new InUseByProgram(`it is in use on the host by ${programs.join(" and ") || "another program"}`);
}
