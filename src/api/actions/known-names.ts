// A request that names an unknown tag or VM fails. The error lists the known ones, as far as the client may see them.
import { Failure, type FailureCode } from "../../common/failure.ts";
import { listNames, noVmNamed } from "../../common/text.ts";
import type { DeviceKind } from "../../model/device.ts";
import type { Call } from "./call.ts";

export { listNames };

export function requireTag({ config, access: { onlyVm } }: Call, kind: DeviceKind, tag: string): void {
  const rules = config().policy[kind].entries.map(({ rule }) => rule);
  const tags = rules.flatMap((rule) =>
    rule.tag && (onlyVm === undefined || rule.vms.includes(onlyVm)) ? rule.tag : [],
  );
  if (tags.includes(tag)) return;
  const known = tags.length > 0 ? `the tags are ${listNames([...new Set(tags)])}` : "there are no tags";
  throw new Failure("not_found", `no rule in ${kind}Passthrough has the tag ${JSON.stringify(tag)}; ${known}`);
}

/** Null stands for every VM, or for each device's own. */
export function requireVm({ config }: Call, vm: string | null, code: FailureCode = "not_found"): void {
  const names = config().vms.map(({ name }) => name);
  if (vm === null || names.includes(vm)) return;
  throw new Failure(code, noVmNamed(vm, names));
}
