import type { DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import { listNames } from "../../common/text.ts";
import { DEVICE_KINDS } from "../../model/device.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { ruleOf } from "../protocol/wire.ts";
import { type Call, perform } from "./call.ts";
import { withWarnings } from "./device-actions.ts";
import { onePerGroup, requireVm } from "./select.ts";

export async function switchTag(call: Call, { tag, vm, host, next }: Fields<"switch">): Promise<Payload<"switch">> {
  if ([vm, host, next].filter(Boolean).length !== 1) {
    throw new Failure("bad_request", 'give exactly one of "vm", "host" and "next"');
  }
  const ids = devicesWith(call, tag).map(({ device }) => device.id);
  requireVm(call, vm || null, "unknown_vm");
  const what = `switch the devices tagged ${JSON.stringify(tag)} to ${vm || (next ? "their next place" : "the host")}`;
  const outcome = await perform(call, what, () => call.control.switch(ids, next ? "next" : { vm: vm || null }));
  return { vm: outcome.vm, ...withWarnings(outcome.warnings) };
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
