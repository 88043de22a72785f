import { join } from "node:path";
import type { Settings } from "../model/config.ts";
import { type Finding, ok, warning } from "../model/finding.ts";
import { vmOf } from "../policy/answers.ts";
import { PAIRS_FORMAT, remoteVmsOf } from "../remote/pairs.ts";
import { answersPath, pairsPath } from "../state/paths.ts";
import { ANSWERS_FORMAT } from "../state/saved-answers.ts";
import { readStoredOrNull } from "../state/store.ts";
import { listVms, withListedVms, withRemoteVms } from "../vmm/discovery.ts";

/** Whether the VM of each permanent loan still exists. Only root may read the loans. */
export async function checkLoans(config: Settings, root: string): Promise<Finding[]> {
  const { persistency, statePath, discoverVms } = config.general;
  const answers = persistency ? readStoredOrNull(answersPath(join(root, statePath)), ANSWERS_FORMAT) : null;
  const loans = answers?.filter(({ loan }) => loan) ?? [];
  if (loans.length === 0) return [];
  const failures: Finding[] = [];
  const unlisted = (message: string) => failures.push(warning("loans", message, "make sure that it is running"));
  const local = withListedVms(config, discoverVms ? await listVms(unlisted) : []);
  const pairs = readStoredOrNull(pairsPath(join(root, statePath)), PAIRS_FORMAT) ?? [];
  const vms = withRemoteVms({ ...config, vms: local }, remoteVmsOf(pairs));
  return loans.map((loan) => {
    const vm = vmOf(loan, { ...config, vms });
    if (vm) return ok("loans", `${loan.name} is lent to ${vm.name}`);
    const fix = `lend it again, or run vhotplugcli answers delete ${loan.id}`;
    return failures[0] ?? warning("loans", `${loan.name} is lent to ${loan.vm}, but that VM is gone`, fix);
  });
}
