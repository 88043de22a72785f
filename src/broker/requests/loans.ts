import { Failure } from "../../common/failure.ts";
import type { Config } from "../../config/config.ts";
import type { Host } from "../../devices/host.ts";
import type { UsbDevice } from "../../model/device.ts";
import { isHub } from "../../model/usb-classes.ts";
import { decisionOf, loanTo } from "../../policy/answers.ts";
import { decideForHost } from "../../policy/decide-usb.ts";
import type { Vms } from "../actual/vms.ts";
import type { DeviceRecord, DeviceTable } from "../desired/device-table.ts";
import type { Planner } from "../desired/planner.ts";
import type { Prompts } from "../desired/prompts.ts";
import { programUsing } from "../reconcile/host-programs.ts";
import type { Mover } from "./mover.ts";
import type { Requests } from "./requests.ts";

export interface LoansOptions {
  config(): Config;
  host: Pick<Host, "inspect">;
  vms: Pick<Vms, "all">;
  table: DeviceTable;
  planner: Pick<Planner, "verdictIf">;
  prompts: Pick<Prompts, "answer" | "requireUsb">;
  mover: Mover;
  requests: Pick<Requests, "moveTo" | "takeOut">;
}

/** The requests that lend a USB device without a rule, and that give one back to the host. */
export class Loans {
  constructor(private readonly options: LoansOptions) {}

  /** Why the device can be lent to no VM, or null. */
  refusal(id: string): Failure | null {
    const { record, device } = this.findUsb(id);
    const refuse = (code: "protected" | "not_allowed", reason: string): Failure =>
      new Failure(code, `${device.label} cannot be lent, because ${reason}`);
    if (isHub(device)) return refuse("protected", "it is a hub, and hubs stay with the host");
    const verdict = this.options.planner.verdictIf(record, decisionOf(loanTo("any VM")));
    if (verdict.to === "vm" && verdict.loan) return null;
    return refuse(verdict.to === "host" && verdict.cause === "protected" ? "protected" : "not_allowed", verdict.reason);
  }

  async lend(id: string, vmName: string, permanent: boolean): Promise<void> {
    const { prompts, mover, requests } = this.options;
    const { record, device } = this.findUsb(id);
    const vm = mover.vmNamed(vmName);
    prompts.requireUsb(vm.name);
    const refusal = this.refusal(id);
    if (refusal) throw refusal;
    if (permanent) this.requireOwnSerial(device);
    const answer = loanTo(vm.name, permanent);
    const loan = { decision: decisionOf(answer), keep: () => prompts.answer(record, device, answer) };
    await requests.moveTo(record, vm, { loan });
  }

  async release(id: string): Promise<void> {
    const { config, host, vms, table, planner, prompts, mover, requests } = this.options;
    const { record, device } = this.findUsb(id);
    const decision = decisionOf(loanTo(null));
    const verdict = planner.verdictIf(record, decision);
    const onHost = verdict.to === "vm" ? decideForHost(config().policy, device, decision) : verdict;
    if (onHost.to !== "host") {
      throw new Failure("not_allowed", `${device.label} is kept from the host, because ${onHost.reason}`);
    }
    const wasInKnownVm = mover.snapshot(record).isHeld;
    prompts.answer(record, device, loanTo(null));
    table.setMayLackDrivers(record, true);
    table.setReleasing(record, true);
    try {
      if (verdict.to === "vm") await requests.takeOut(mover.find(id), { released: true, by: "host" });
      else await mover.takeOut(record, [record]);
    } finally {
      table.setReleasing(record, false);
    }
    const { handover, failedStep } = mover.snapshot(record);
    if (record.gone || handover || failedStep) throw mover.whyNot(record);
    // A VM that is not in the config may have it. A program that opens it once it has left a VM is the host's own.
    const inUse = wasInKnownVm ? null : programUsing(host.inspect(device), vms, { searchProc: true });
    if (inUse) throw new Failure("in_use", `${device.label} is released, but ${inUse.message}`);
  }

  private findUsb(id: string): { record: DeviceRecord; device: UsbDevice } {
    const { record, device } = this.options.mover.find(id);
    if (device.kind !== "usb") throw new Failure("unsupported", `${device.label} is not a USB device`);
    return { record, device };
  }

  /** Cheap adapters of one model often share a serial number, and a loan that is stored by it would take them all. */
  private requireOwnSerial({ id, identity, serial, label }: UsbDevice): void {
    const twin = this.options.table.withIdentity(identity).find(({ device }) => device.id !== id);
    if (!twin || serial === null) return;
    const cause = `${label} has the same serial number as ${twin.device.label}, so a permanent loan would take both`;
    throw new Failure("not_allowed", `${cause}; lend it once, or write a rule with its socket`);
  }
}
