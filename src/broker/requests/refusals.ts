import { Failure } from "../../common/failure.ts";
import type { Device } from "../../model/device.ts";
import { allowedVms } from "../desired/goal.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";

export function superseded(device: Device): Failure {
  return new Failure("superseded", `a later request for ${device.label} replaced this one`);
}

export function notForAnyVm({ device, plan: { verdict } }: DeviceSnapshot): Failure {
  const code = verdict.to === "host" && verdict.cause === "protected" ? "protected" : "no_rule";
  return new Failure(code, `${device.label} cannot go to a VM, because ${verdict.reason}`);
}

export function notForThisVm({ device, plan: { verdict } }: DeviceSnapshot, vm: string): Failure {
  const vms = allowedVms(verdict).join(" or ");
  return new Failure("not_allowed", `${device.label} may go to ${vms}, but not to ${vm}, because ${verdict.reason}`);
}

/** The failure of a VM that has or may have the device, and must answer before it can move. */
export function notAnswering({ holders, possibleHolder, unqueriedVm }: DeviceSnapshot): Failure | null {
  return [...holders, possibleHolder, unqueriedVm].map((vm) => vm?.obstacle()).find(Boolean) ?? null;
}

/** Why no request can put the device in a VM now, or null. */
export function refusalToEnter({ device, plan }: DeviceSnapshot): Failure | null {
  const hold = plan.holds.find(({ effect, yieldsTo }) => effect === "out" && !yieldsTo?.includes("attach"));
  return hold ? new Failure("not_allowed", `${device.label} cannot enter a VM now, because ${hold.reason}`) : null;
}

/** The warning for a device that a request leaves in its VM, if one of its holds does not yield to that request. */
export function whyItStays({ device, plan }: DeviceSnapshot, request: string): string | undefined {
  const hold = plan.holds.filter((one) => one.effect === "stays").find(({ yieldsTo }) => !yieldsTo?.includes(request));
  return hold && `${device.label} stays in ${hold.vm.name}, because ${hold.reason}`;
}
