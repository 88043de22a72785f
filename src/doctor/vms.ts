import { asFailure } from "../common/failure.ts";
import { SILENT_LOG } from "../common/log.ts";
import { findProgram } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import type { VmConfig } from "../model/config.ts";
import { type Finding, ok, warning } from "../model/finding.ts";
import type { Journal } from "../state/journal.ts";
import { findingOf } from "../vmm/probe.ts";
import { canTake, mistakeInAddress, openBackend, programsFor } from "../vmm/registry.ts";
import { kindsFor, rulesOf } from "./needs.ts";

export async function checkVm(vm: VmConfig, config: Config): Promise<Finding[]> {
  const check = `vm ${vm.name}`;
  const missing = programsFor(vm, config.general).find(({ name }) => findProgram(name) === null);
  if (missing) return [warning(check, `it cannot be checked without ${missing.name}`, missing.fix)];

  const place = vm.socket ?? (vm.vmid ? `VMID ${vm.vmid}` : `domain ${vm.domain ?? vm.name}`);
  const down = async (): Promise<Finding> => {
    const mistake = await mistakeInAddress(vm);
    if (mistake) return warning(check, `it is not running: ${mistake}`, "correct its entry in vms");
    const isOftenOff = rulesOf(config).some(({ returnToHost, vms }) => returnToHost && vms.includes(vm.name));
    if (isOftenOff) return ok(check, `it is off (${place})`);
    return warning(check, `it is not running (${place})`, "start it and run doctor again, or correct its entry in vms");
  };
  const kinds = [...kindsFor(config, vm)];
  const needsUsb = kinds.includes("usb") && !vm.usbip;
  const mayGetUsb = needsUsb || (config.policy.authorization && !vm.usbip && canTake(vm, "usb"));
  const context = { check, needsUsb, mayGetUsb, needsPciSlots: kinds.some((kind) => kind !== "usb") };
  try {
    const { general } = config;
    const backend = await openBackend({ vm, general, log: SILENT_LOG, openJournal: emptyJournal, changed() {} });
    const findings = await backend.probe(context).finally(() => backend.close());
    return findings === null ? [await down()] : [ok(check, `it is running (${place})`), ...findings];
  } catch (error) {
    const failure = asFailure(error);
    return [failure.code === "vm_down" ? await down() : findingOf(check, failure, kinds.length > 0)];
  }
}

/** Only the daemon may write the real journals. */
function emptyJournal<T>(): Journal<T> {
  return { get: () => undefined, set() {}, delete() {}, entries: () => [] };
}
