import type { Log } from "../common/log.ts";
import type { VmConfig } from "../model/config.ts";

/** A hypervisor's own list of VMs, from which `general.discoverVms` and `init` take theirs. */
export interface VmDirectory {
  /** The system's VMs, running or not. Null if the hypervisor is not installed; rejects if it does not answer. */
  list(): Promise<VmConfig[] | null>;
  /** Calls `changed` whenever the list may have changed, until the returned function is called. */
  watch(log: Log, changed: () => void): () => void;
}
