// What a guest with `ownDevicesOnly` may see and name.
import type { DeviceView, Requester } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import type { Access } from "./client.ts";

/** The device as this client may see it, or null if not at all. */
export function seenBy({ onlyVm }: Access, view: DeviceView): DeviceView | null {
  if (onlyVm === undefined) return view;
  if (view.verdict.to !== "vm" || !view.verdict.vms.includes(onlyVm)) return null;
  const own = (vm: string | null): string | null => (vm === onlyVm ? vm : null);
  return {
    ...view,
    state: isElsewhere(view, onlyVm) ? "waiting" : view.state,
    // Reasons and the names of rules can mention other VMs and devices.
    reason: "",
    verdict: { ...view.verdict, vms: [onlyVm], rule: view.verdict.rule && { ...view.verdict.rule, name: "" } },
    vm: own(view.vm),
    target: own(view.target),
    reservation: null,
  };
}

/** Another VM has the device or is to get it, perhaps after its restart. */
export function isElsewhere(view: DeviceView, vm: string): boolean {
  const promised = view.detached || view.state === "host" ? null : view.target;
  return [view.vm, promised].some((holder) => holder !== null && holder !== vm);
}

export function requesterOf({ onlyVm }: Access): Requester {
  return onlyVm === undefined ? "host" : "guest";
}

/** The VM that a request is about. A confined guest can name only itself, and does so by naming none. */
export function vmFor({ onlyVm }: Access, named: string | null | undefined): string | null {
  if (onlyVm !== undefined && named && named !== onlyVm) {
    throw new Failure("permission_denied", `this guest may act only for ${onlyVm}`);
  }
  return onlyVm ?? (named || null);
}

/** The broker's messages can mention other VMs and devices, so a confined guest gets only the code. */
export function withoutDetails(failure: Failure): Failure {
  return new Failure(failure.code, `the request failed (${failure.code}); the host's log has the cause`);
}
