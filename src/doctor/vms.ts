import { closeSync } from "node:fs";
import { asFailure, type Failure } from "../common/failure.ts";
import { SILENT_LOG } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import type { VmConfig } from "../model/config.ts";
import { type Finding, ok, problemIf, warning } from "../model/finding.ts";
import type { Journal } from "../state/journal.ts";
import { mistakeInAddress } from "../vmm/address.ts";
import type { ProbeContext } from "../vmm/probe.ts";
import { canTake, hypervisorOf, programsFor } from "../vmm/registry.ts";
import { kindsFor } from "./needs.ts";
import { findProgram, type System } from "./system.ts";

const AGENT_TIMEOUT_MS = 3_000;

export async function checkVm(vm: VmConfig, config: Config, system: System): Promise<Finding[]> {
  const context = probeContextOf(vm, config);
  const { check } = context;
  const missing = programsFor(vm, config.general).find(({ name }) => findProgram(name, system) === null);
  if (missing) return [warning(check, `it cannot be checked without ${missing.name}`, missing.fix)];

  const place = vm.socket ?? `domain ${vm.domain ?? vm.name}`;
  const down = async (): Promise<Finding> => {
    const mistake = await mistakeInAddress(vm);
    if (mistake) return warning(check, `it is not running: ${mistake}`, "correct its entry in vms");
    return warning(check, `it is not running (${place})`, "start it and run doctor again, or correct its entry in vms");
  };
  try {
    const findings = await (await hypervisorOf(vm).loadProbe()).probe(context);
    if (findings === null) return [await down()];
    return [ok(check, `it is running (${place})`), ...findings, ...(vm.usbip ? [await checkAgent(context)] : [])];
  } catch (error) {
    const failure = asFailure(error);
    return [failure.code === "vm_down" ? await down() : findingOf(check, failure, kindsFor(config, vm).size > 0)];
  }
}

function probeContextOf(vm: VmConfig, config: Config): ProbeContext {
  const kinds = kindsFor(config, vm);
  if (vm.usbip) kinds.delete("usb");
  const mayGetUsb = kinds.has("usb") || (config.policy.authorization && !vm.usbip && canTake(vm, "usb"));
  const check = `vm ${vm.name}`;
  return {
    vm,
    general: config.general,
    log: SILENT_LOG,
    openJournal: emptyJournal,
    changed() {},
    check,
    kinds,
    mayGetUsb,
  };
}

/** Only the daemon may write the real journals. */
function emptyJournal<T>(): Journal<T> {
  return { get: () => undefined, set() {}, delete() {}, entries: () => [] };
}

async function checkAgent({ vm, general, check }: ProbeContext): Promise<Finding> {
  const { dial } = await import("../vmm/usbip/dial.ts");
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
    : "make sure that the hypervisor is running, and that this user may use it";
  return problemIf(needed && !starting)(check, cause, rest.join("; ") || usual);
}
