import { closeSync } from "node:fs";
import { asFailure, type Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import type { VmConfig, VmType } from "../../model/config.ts";
import { type Finding, ok, problemIf, warning } from "../../model/finding.ts";
import type { Journal } from "../../state/journal.ts";
import { canTake } from "../../vmm/backends.ts";
import { kindsFor } from "../needs.ts";
import { programsFor } from "../programs.ts";
import { findProgram, type System } from "../system.ts";
import type { Probe, ProbeContext } from "./probe.ts";

const AGENT_TIMEOUT_MS = 3_000;
const SILENT: Log = { debug() {}, info() {}, warn() {}, error() {} };

const PROBES: Record<VmType, () => Promise<{ probe: Probe }>> = {
  qemu: () => import("./qemu.ts"),
  crosvm: () => import("./crosvm.ts"),
  "cloud-hypervisor": () => import("./cloud-hypervisor.ts"),
  libvirt: () => import("./libvirt.ts"),
  xen: () => import("./xen.ts"),
};

export async function checkVm(vm: VmConfig, config: Config, system: System): Promise<Finding[]> {
  const patient = patientOf(vm, config);
  const { check } = patient;
  const missing = programsFor(vm.type, config).find(({ name }) => findProgram(name, system) === null);
  if (missing) return [warning(check, `it cannot be checked without ${missing.name}`, missing.fix)];

  const place = vm.socket ?? `domain ${vm.domain ?? vm.name}`;
  const down = warning(
    check,
    `it is not running (${place})`,
    "start it to have it checked, or correct its entry in vms",
  );
  try {
    const findings = await (await PROBES[vm.type]()).probe(patient);
    if (findings === null) return [down];
    return [ok(check, `it is running (${place})`), ...findings, ...(vm.usbip ? [await checkAgent(patient)] : [])];
  } catch (error) {
    const failure = asFailure(error);
    return [failure.code === "vm_down" ? down : findingOf(check, failure, kindsFor(config, vm).size > 0)];
  }
}

function patientOf(vm: VmConfig, config: Config): ProbeContext {
  const kinds = kindsFor(config, vm);
  if (vm.usbip) kinds.delete("usb");
  const mayGetUsb = kinds.has("usb") || (config.policy.authorization && !vm.usbip && canTake(vm, "usb"));
  const check = `vm ${vm.name}`;
  return { vm, general: config.general, log: SILENT, openJournal: blankJournal, changed() {}, check, kinds, mayGetUsb };
}

/** The real ones are the daemon's to write. */
function blankJournal<T>(): Journal<T> {
  return { get: () => undefined, set() {}, delete() {}, entries: () => [] };
}

async function checkAgent({ vm, general, check }: ProbeContext): Promise<Finding> {
  const { dial } = await import("../../vmm/usbip/dial.ts");
  try {
    closeSync(await dial(vm, general.usbipPort, AGENT_TIMEOUT_MS));
    return ok(check, `its USB/IP agent listens on port ${general.usbipPort}`);
  } catch (error) {
    return findingOf(check, asFailure(error), true);
  }
}

/** A back end's message has its fix, if it knows one, after the first semicolon. */
function findingOf(check: string, { code, message }: Failure, needed: boolean): Finding {
  const [cause = message, ...rest] = message.split("; ");
  const starting = code === "vm_not_ready";
  const usual = starting
    ? "try again once it has started"
    : "see that the hypervisor runs, and that this user may use it";
  return problemIf(needed && !starting)(check, cause, rest.join("; ") || usual);
}
