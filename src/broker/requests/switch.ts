// Moves devices together, as the button of a keyboard and mouse switch does. A place is a VM, or null for the host.
import { allOrFailures, Failure } from "../../common/failure.ts";
import type { SwitchTarget } from "../control.ts";
import { allowedVms } from "../desired/goal.ts";
import type { DeviceSnapshot } from "../reconcile/snapshot.ts";
import { moveTo } from "./attach.ts";
import type { Mover } from "./mover.ts";
import { whyItStays } from "./refusals.ts";

export async function switchDevices(
  mover: Mover,
  ids: readonly string[],
  target: SwitchTarget,
  release: (id: string) => Promise<void>,
): Promise<{ vm: string | null; warnings: string[] }> {
  const all = ids.map((id) => mover.find(id));
  const moving = all.filter((member) => !whyItStays(member, "tag"));
  const vm = target === "next" ? nextPlace(mover, moving.length > 0 ? moving : all) : target.vm;
  // A keyboard must not leave without its mouse, so what can be refused is refused before anything moves.
  const refusal = refusalToSwitch(mover, moving, vm);
  if (refusal) throw refusal;
  const records = moving.map(({ record }) => record);
  if (vm !== null) await moveTo(mover, records, mover.vmNamed(vm));
  else await allOrFailures(records.map(({ device }) => release(device.id)));
  const elsewhere = all.filter(({ holders }) => holders[0]?.name !== vm);
  return { vm, warnings: elsewhere.flatMap((member) => whyItStays(member, "tag") ?? []) };
}

export function refusalToSwitch(
  mover: Mover,
  members: readonly DeviceSnapshot[],
  place: string | null,
): Failure | null {
  for (const { record, device, plan } of members) {
    const refusal = place === null && mover.refusalToRelease(record);
    if (refusal) return refusal;
    const vms = allowedVms(plan.verdict);
    if (place === null ? plan.hostVerdict().to === "host" : vms.includes(place)) continue;
    const cause =
      place === null
        ? "is kept from the host by USB authorization; add it to hostAllow"
        : `may go to ${vms.join(" or ")}, but not to ${place}`;
    return new Failure("not_allowed", `${device.label} ${cause}`);
  }
  return null;
}

/** The turn goes through the running VMs in the rule's order and then the host, and skips what would be refused. */
function nextPlace(mover: Mover, members: readonly DeviceSnapshot[]): string | null {
  const vms = [...new Set(members.flatMap(({ candidates }) => candidates))];
  const places = [...vms, undefined];
  const after = places.indexOf(members.find(({ isInVm }) => isInVm)?.holders[0]) + 1;
  for (const vm of [...places.slice(after), ...places.slice(0, after)]) {
    if ((!vm || vm.state === "running") && !refusalToSwitch(mover, members, vm?.name ?? null)) return vm?.name ?? null;
  }
  throw new Failure("vm_down", "no VM that may have all of these devices is running, and the host may not use them");
}
