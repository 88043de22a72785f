// Moves all devices of a tag together, as the button of a keyboard and mouse switch does.
import type { DeviceView } from "../../broker/control.ts";
import { allOrFailures, Failure } from "../../common/failure.ts";
import { DEVICE_KINDS } from "../../model/device.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { ruleOf } from "../protocol/wire.ts";
import { type Call, perform } from "./call.ts";
import { listNames, requireVm } from "./known-names.ts";
import { onePerGroup } from "./select.ts";

/** The name of a VM, or null for the host. */
type Place = string | null;

export async function switchTag(call: Call, { tag, vm, host, next }: Fields<"switch">): Promise<Payload<"switch">> {
  if ([vm, host, next].filter(Boolean).length !== 1) {
    throw new Failure("bad_request", 'give exactly one of "vm", "host" and "next"');
  }
  const views = devicesWith(call, tag);
  const place = next ? nextPlace(call, views) : vm || null;
  requireVm(call, place, "unknown_vm");
  // A keyboard must not leave without its mouse, so what can be refused is refused before anything moves.
  const refusal = refusalOf(call, views, place);
  if (refusal) throw refusal;
  const { control } = call;
  await perform(call, `switch the devices tagged ${JSON.stringify(tag)} to ${place ?? "the host"}`, () =>
    allOrFailures(
      views.map(({ device: { id } }) => (place === null ? control.release(id) : control.attach(id, place))),
    ),
  );
  return { vm: place };
}

function devicesWith({ config, control }: Call, tag: string): DeviceView[] {
  const views = onePerGroup(control.devices().filter((view) => ruleOf(view)?.tag === tag));
  if (views.length > 0) return views;
  const tags = DEVICE_KINDS.flatMap((kind) => config().policy[kind].entries.flatMap(({ rule }) => rule.tag ?? []));
  const quoted = JSON.stringify(tag);
  if (tags.includes(tag)) throw new Failure("not_found", `no device that may go to a VM has the tag ${quoted} now`);
  const known = tags.length > 0 ? `the tags are ${listNames([...new Set(tags)])}` : "there are no tags";
  throw new Failure("not_found", `no rule has the tag ${quoted}; ${known}`);
}

function refusalOf({ control }: Call, views: readonly DeviceView[], place: Place): Failure | null {
  const stays = views.find((view) =>
    place === null ? !control.isAllowedOnHost(view.device.id) : !ruleOf(view)?.vms.includes(place),
  );
  if (!stays) return null;
  const cause =
    place === null
      ? "is kept from the host by USB authorization; add it to hostAllow"
      : `may go to ${ruleOf(stays)?.vms.join(" or ")}, but not to ${place}`;
  return new Failure("not_allowed", `${stays.device.label} ${cause}`);
}

/** The turn goes through the running VMs in the rule's order and then the host, and skips what would be refused. */
function nextPlace(call: Call, views: readonly DeviceView[]): Place {
  const running = call.control.vms().flatMap(({ name, state }) => (state === "running" ? name : []));
  const places: Place[] = [...new Set(views.flatMap((view) => ruleOf(view)?.vms ?? [])), null];
  const current = places.indexOf(views.find(({ vm }) => vm !== null)?.vm ?? null);
  const next = [...places.slice(current + 1), ...places.slice(0, current + 1)].find(
    (place) => (place === null || running.includes(place)) && refusalOf(call, views, place) === null,
  );
  if (next !== undefined) return next;
  throw new Failure("vm_down", "no VM that may have all of these devices is running, and the host may not use them");
}
