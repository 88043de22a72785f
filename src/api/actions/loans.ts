// `usb_attach`, which also lends a device that no rule covers.
import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { Permission } from "../../model/config.ts";
import { hasAny } from "../access/client.ts";
import type { Fields, Warnings } from "../protocol/messages.ts";
import { isLendable, ruleOf } from "../protocol/wire.ts";
import { type Call, perform, requirePermission } from "./call.ts";
import { attach } from "./device-actions.ts";
import { select } from "./select.ts";

/** `control` is not among them, since every guest has it. */
export const MAY_LEND: readonly Permission[] = ["answer", "admin"];

export async function attachOrLend(call: Call, fields: Fields<"usb_attach">): Promise<Warnings> {
  const { onlyVm } = call.access;
  const permanent = fields.permanent ?? false;
  if (permanent) {
    requirePermission(call, "a permanent loan", MAY_LEND);
    if (onlyVm !== undefined)
      throw new Failure("permission_denied", "a loan is not allowed for a guest with ownDevicesOnly");
  }
  const views = onlyVm === undefined ? select(call, "usb", fields) : [];
  if (permanent) views.forEach(requireLastingChoice);
  const [view] = views;
  if (!view || ruleOf(view)) return attach(call, "usb", fields);

  const { device, verdict } = view;
  const current = verdict.to === "vm" ? verdict.vms[0] : undefined;
  const vm = fields.vm || current;
  const mayLend = hasAny(call.access, MAY_LEND);
  if (mayLend && vm !== undefined && (permanent || vm !== current)) {
    const what = `lend ${device.label} to ${vm} ${permanent ? "permanently" : "once"}`;
    await perform(call, what, () => call.control.lend(device.id, vm, permanent));
    return {};
  }
  if (current !== undefined || !isLendable(view)) return attach(call, "usb", fields);
  const vms = listNames(call.control.vms().map(({ name }) => name)) || "there is none yet";
  const fix = mayLend ? `to lend it, name a VM (${vms})` : `a loan needs the permission "${MAY_LEND.join('" or "')}"`;
  throw new Failure("no_rule", `${device.label} cannot go to a VM, because ${verdict.reason}; ${fix}`);
}

/** A rule is permanent by itself, unless it asks for the VM at every plug. */
function requireLastingChoice(view: DeviceView): void {
  const rule = ruleOf(view);
  if (!rule?.userChooses || rule.rememberChoice) return;
  const cause = `${rule.name} asks for the VM of ${view.device.label} at every plug`;
  throw new Failure("not_allowed", `${cause}; give that rule "rememberChoice": true, or attach it without "permanent"`);
}
