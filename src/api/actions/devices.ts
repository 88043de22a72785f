// Listing and moving devices.
import type { DeviceState, DeviceView } from "../../broker/control.ts";
import { allOrFailures, asFailure, Failure } from "../../common/failure.ts";
import type { Device, DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import { isHub } from "../../model/usb-classes.ts";
import type { RuleList } from "../../policy/policy.ts";
import { hasAny } from "../access/client.ts";
import { requesterOf, vmFor } from "../access/own-devices.ts";
import type { Fields, Listed, Payload, Warnings } from "../protocol/messages.ts";
import { listed, ruleOf } from "../protocol/wire.ts";
import { type Call, perform, performOn, visibleDevices, withWarnings } from "./call.ts";
import { inListOrder, type Naming, onePerGroup, requireTag, requireVm, select } from "./select.ts";

type ForVm = Fields<"usb_suspend">;

const ON_ITS_WAY: readonly DeviceState[] = ["attaching", "waiting", "failed", "suspended"];

function passedThrough(call: Call, kind: DeviceKind): DeviceView[] {
  return visibleDevices(call).filter((view) => view.device.kind === kind && view.verdict.to === "vm");
}

export function list<K extends DeviceKind>(
  call: Call,
  kind: K,
  { disconnected, tag }: Fields<"usb_list">,
): Listed<K>[] {
  if (tag) requireTag(call, tag, kind);
  return passedThrough(call, kind)
    .filter((view) => view.detached === (disconnected ?? view.detached) && (!tag || ruleOf(view)?.tag === tag))
    .sort(inListOrder)
    .map((view) => listed<K>(view));
}

/** The tag of the device's rule, even if the host must keep it for now. An attach by tag can then say why it fails. */
function tagForAttach({ config }: Call, view: DeviceView): string | undefined {
  const { device, verdict } = view;
  if (verdict.to !== "host" || verdict.cause !== "protected") return ruleOf(view)?.tag;
  const neverMoves = device.kind === "usb" ? isHub(device) : device.kind === "pci" && device.bridge;
  return neverMoves ? undefined : (config().policy[device.kind] as RuleList<Device>).match(device)?.entry.rule.tag;
}

export async function attach(call: Call, kind: DeviceKind, fields: Naming & ForVm): Promise<Warnings> {
  const vm = vmFor(call.access, fields.vm);
  const views = select(call, kind, fields, (view) => tagForAttach(call, view));
  if (views.length === 0) {
    requireVm(call, vm, "unknown_vm");
    return nothingTagged(fields);
  }
  const attached = views.map(({ device }) =>
    performOn(call, device, `attach ${device.label} to ${vm ?? "its VM"}`, () =>
      call.control.attach(device.id, vm, requesterOf(call.access), Boolean(fields.tag)),
    ),
  );
  return withWarnings((await allOrFailures(attached)).flat());
}

export async function detachOrRelease(
  call: Call,
  how: "detach" | "release",
  kind: DeviceKind,
  naming: Naming,
): Promise<Warnings> {
  const views = select(call, kind, naming);
  await allOrFailures(
    views.map(({ device }) =>
      performOn(call, device, `${how} ${device.label}`, () => call.control[how](device.id, requesterOf(call.access))),
    ),
  );
  return views.length === 0 ? nothingTagged(naming) : {};
}

/** It is no error, as scripts run their kill switch on machines with no camera too. */
function nothingTagged({ tag }: Naming): Warnings {
  return withWarnings([`no connected device has the tag ${JSON.stringify(tag)}, so nothing was changed`]);
}

export async function suspend(call: Call, kind: DeviceKind, fields: ForVm): Promise<Warnings> {
  const vm = vmFor(call.access, fields.vm);
  requireVm(call, vm);
  const down = call.control.vms().flatMap(({ name, state }) => (state === "down" ? name : []));
  const all = passedThrough(call, kind)
    .filter((view) => {
      // One that is waiting or being retried may enter its VM at any moment, or be in it already.
      const isOnItsWay = ON_ITS_WAY.includes(view.state) && !view.detached && !down.includes(view.target ?? "");
      const holder = view.vm ?? (isOnItsWay ? view.target : null);
      return holder !== null && holder === (vm ?? holder);
    })
    .map((view) => view.device.id);
  // The host's sleep script must get every device out.
  const refusals = all.map((id) => (hasAny(call.access, ["admin"]) ? null : call.control.reservationRefusal(id)));
  const ids = all.filter((_, index) => !refusals[index]);
  const what = `suspend ${describe(kind, vm)}`;
  const warnings = await perform(call, what, () => call.control.suspend(ids, requesterOf(call.access)), ids);
  return withWarnings([...warnings, ...refusals.flatMap((refusal) => refusal?.message ?? [])]);
}

export function resume(call: Call, kind: DeviceKind, fields: ForVm): Promise<Warnings> {
  const vm = vmFor(call.access, fields.vm);
  requireVm(call, vm);
  const units = new Map<string, DeviceView[]>();
  for (const view of call.control.devices()) {
    if (view.device.kind !== kind || view.verdict.to !== "vm" || view.detached) continue;
    if (vm !== null && view.defaultVm !== vm) continue;
    units.set(view.device.unit, [...(units.get(view.device.unit) ?? []), view]);
  }
  const resumeUnit = async (views: DeviceView[]): Promise<string[]> => {
    const ids = views.map((view) => view.device.id);
    const wasSuspended = views.some((view) => view.awaitsResume);
    try {
      return await call.control.resume(ids, requesterOf(call.access));
    } catch (error) {
      // A VM that nobody asked about, and that had nothing taken from it, need not be running.
      if (vm !== null || wasSuspended || asFailure(error).code !== "vm_down") throw error;
      return [];
    }
  };
  return perform(call, `resume ${describe(kind, vm)}`, async () => {
    const resumed = [...units.values()].map(resumeUnit);
    const checked = Promise.allSettled(resumed).then(() => {
      if (kind === "pci") call.control.requireCardsBack(vm);
      return [];
    });
    return withWarnings((await allOrFailures([...resumed, checked])).flat());
  });
}

export async function switchTag(call: Call, { tag, vm, host, next }: Fields<"switch">): Promise<Payload<"switch">> {
  if ([vm, host, next].filter(Boolean).length !== 1) {
    throw new Failure("bad_request", 'give exactly one of "vm", "host" and "next"');
  }
  requireTag(call, tag);
  const tagged = call.control.devices().filter((view) => ruleOf(view)?.tag === tag);
  const ids = onePerGroup(tagged).map(({ device }) => device.id);
  const quoted = JSON.stringify(tag);
  if (ids.length === 0) throw new Failure("not_found", `no device that may go to a VM has the tag ${quoted} now`);
  requireVm(call, vm || null, "unknown_vm");
  const refusal = ids.map((id) => call.control.reservationRefusal(id)).find(Boolean);
  if (refusal) throw refusal;
  const what = `switch the devices tagged ${quoted} to ${vm || (next ? "their next place" : "the host")}`;
  const outcome = await perform(call, what, () => call.control.switch(ids, next ? "next" : { vm: vm || null }), ids);
  return { vm: outcome.vm, ...withWarnings(outcome.warnings) };
}

export function reset(call: Call, fields: Fields<"usb_reset">): Promise<void> {
  const [{ device }] = select(call, "usb", fields) as [DeviceView];
  return performOn(call, device, `reset ${device.label}`, () =>
    call.control.resetUsb(device.id, requesterOf(call.access)),
  );
}

function describe(kind: DeviceKind, vm: string | null): string {
  return `the ${KINDS[kind].inReplies} devices of ${vm ?? "every VM"}`;
}
