import { messageOf } from "../../../common/failure.ts";
import type { LaunchTarget } from "../../launch-syntax.ts";
import { runCrosvm } from "./cli.ts";
import { exchange } from "./seqpacket.ts";

const TIMEOUT_MS = 5_000;

/**
 * Whether this VM's crosvm can list and remove cards, as Ghaf's fork does. Other builds refuse to start with that
 * fork's options, so a doubt means no.
 */
export async function canRemoveCards({ vm, general, log }: LaunchTarget): Promise<boolean> {
  const reply = await exchange(vm.socket ?? "", '"ListVfioDevices"', [], TIMEOUT_MS).catch(() => null);
  if (reply !== null) return reply.includes("VfioDevicePaths");
  // A VM that is about to start cannot answer, so its program is asked.
  try {
    const { stdout, timedOut } = await runCrosvm(general.crosvm, ["vfio", "--help"], TIMEOUT_MS);
    if (timedOut) throw new Error(`${general.crosvm} did not answer`);
    return /^\s+list\b/m.test(stdout);
  } catch (error) {
    log.warn(`The cards of ${vm.name} will not be removable: ${messageOf(error)}`);
    return false;
  }
}
