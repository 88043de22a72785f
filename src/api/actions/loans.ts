// Lending a device that no rule covers.
import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import type { Permission } from "../../model/config.ts";
import type { DeviceKind } from "../../model/device.ts";
import { type LoanScope, loanTo } from "../../policy/answers.ts";
import { hasAny } from "../access/client.ts";
import type { Fields, Lent, Warnings } from "../protocol/messages.ts";
import { isLendable, ruleOf } from "../protocol/wire.ts";
import { type Call, performOn, portWarnings, requirePermission, withWarnings } from "./call.ts";
import { attach } from "./devices.ts";
import { isExactName, select } from "./select.ts";

/** `control` is not among them, since every guest has it. */
export const MAY_LEND: readonly Permission[] = ["answer", "admin"];

/** An attach that also lends a device that no rule covers. */
export async function attachOrLend(
  call: Call,
  kind: DeviceKind,
  fields: Fields<"usb_attach">,
): Promise<Lent & Warnings> {
  const { onlyVm } = call.access;
  const permanent = fields.permanent ?? false;
  const scope = fields.scope ?? "device";
  if (fields.scope && !permanent) throw new Failure("bad_request", '"scope" needs "permanent"');
  if (permanent) {
    requirePermission(call, "a permanent loan", MAY_LEND);
    if (onlyVm !== undefined)
      throw new Failure("permission_denied", "a loan is not allowed for a guest with ownDevicesOnly");
  }
  await call.refreshAssignments?.();
  const views = onlyVm === undefined ? select(call, kind, fields) : [];
  if (permanent) for (const view of views) requireLastingChoice(view, scope);
  const [view] = views;
  if (!view || ruleOf(view)) return attach(call, kind, fields);

  const { device, verdict } = view;
  const current = verdict.to === "vm" ? verdict.vms[0] : undefined;
  const vm = fields.vm || current;
  const mayLend = hasAny(call.access, MAY_LEND);
  if (mayLend && vm !== undefined && (permanent || vm !== current)) {
    const what = `lend ${device.label} to ${vm} ${permanent ? `permanently (scope: ${scope})` : "once"}`;
    const options = { scope, isNamedExactly: isExactName(device, fields.device || fields.device_node || "") };
    const warnings = await performOn(call, device, what, () => call.control.lend(device.id, vm, permanent, options));
    warnings.push(...portWarnings(device, loanTo(vm, permanent, scope)));
    return { ...withWarnings(warnings), ...(call.control.device(device.id)?.vm !== vm && { waiting: true }) };
  }
  if (current !== undefined || !isLendable(view)) return attach(call, kind, fields);
  const vms = listNames(call.control.vms().map(({ name }) => name)) || "there is none yet";
  const fix = mayLend ? `to lend it, name a VM (${vms})` : `a loan needs the permission "${MAY_LEND.join('" or "')}"`;
  throw new Failure("no_rule", `${device.label} cannot go to a VM, because ${verdict.reason}; ${fix}`);
}

/** A rule is permanent by itself, unless it asks for the VM at every plug. */
function requireLastingChoice(view: DeviceView, scope: LoanScope): void {
  const rule = ruleOf(view);
  if (rule && scope !== "device") {
    throw new Failure("not_allowed", `${rule.name} covers ${view.device.label}, and only a loan can have a scope`);
  }
  if (!rule?.userChooses || rule.rememberChoice) return;
  const cause = `${rule.name} asks for the VM of ${view.device.label} at every plug`;
  throw new Failure("not_allowed", `${cause}; give that rule "rememberChoice": true, or attach it without "permanent"`);
}
