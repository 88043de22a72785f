import { asFailure, InUseByProgram } from "../../common/failure.ts";
import type { Host, KernelView } from "../../devices/host.ts";
import { describeOpener } from "../../linux/open-files.ts";
import { type Device, isStorage } from "../../model/device.ts";
import type { Vm } from "../actual/vm.ts";
import type { Vms } from "../actual/vms.ts";
import { PHASES, type Step } from "./steps.ts";

/**
 * Why a USB device must wait before this step: a program on the host uses it, or a VM that the daemon does not know.
 * A hypervisor would accept such a device, and its guest could not use it.
 */
export function hostProgramIn(step: Step, host: Pick<Host, "inspect">, vms: Pick<Vms, "all">): InUseByProgram | null {
  const { device, handover, failedStep, isAuthorized, isJustPlugged } = step.member;
  // A `prepare` hook may be what stops the program. It gets one chance, and does not run again at every retry.
  const isRetry = PHASES[step.kind] === "enter" && !handover && failedStep?.failure instanceof InUseByProgram;
  // A VM that has not answered yet may be writing to it.
  const blocksStorage = step.kind === "authorize" && !step.authorized && isStorage(device);
  if (device.kind !== "usb" || (step.kind !== "take" && !isRetry && !blocksStorage)) return null;

  // A pass over /proc is too slow for a device that was just plugged in, which no VM can have yet.
  return programUsing(host.inspect(device), vms, { searchProc: isAuthorized !== false && !isJustPlugged });
}

/** Names the program that uses a USB device which none of the known VMs holds. Null if there is none. */
export function programUsing(
  view: KernelView,
  vms: Pick<Vms, "all">,
  { searchProc }: { searchProc: boolean },
): InUseByProgram | null {
  // QEMU claims nothing until its guest configures the device, so until then only /proc shows that it has it.
  if (!view.claimed && !(searchProc && view.hostDriver === null)) return null;
  // A paused QEMU can keep the descriptor of a device that it has given back.
  const isLeftover = (pid: number): boolean => !view.claimed && vms.all().some((vm) => vm.run?.owns(pid));
  const programs = (view.openers() ?? []).filter(({ pid }) => !isLeftover(pid)).map(describeOpener);
  if (programs.length === 0 && !view.claimed) return null;
  return new InUseByProgram(`it is in use on the host by ${programs.join(" and ") || "another program"}`);
}

/**
 * The kernel gives an input device's grab and a card's VFIO group to one process at a time, and shows that only by
 * refusing the next. This turns such a refusal into a wait, and gives back any other error as it is.
 */
export function asWaitIfBusy(error: unknown, device: Device, vm: Vm, host: Pick<Host, "inspect">): unknown {
  const { code, message } = asFailure(error);
  if (!["evdev", "pci"].includes(device.kind) || code !== "vm_refused" || !/resource busy/i.test(message)) return error;
  const programs = (host.inspect(device).openers() ?? []).filter(({ pid }) => !vm.run?.owns(pid)).map(describeOpener);
  return programs.length > 0 ? new InUseByProgram(`it is in use on the host by ${programs.join(" or ")}`) : error;
}
