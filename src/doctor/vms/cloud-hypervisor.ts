import type { Finding } from "../../model/finding.ts";
import { openBackend } from "../../vmm/cloud-hypervisor/backend.ts";
import type { ProbeContext } from "./probe.ts";

/** It has no controllers or ports to run out of. */
export async function probe(patient: ProbeContext): Promise<Finding[] | null> {
  const backend = openBackend(patient);
  const attachments = await backend.list([]).finally(() => backend.close());
  return attachments && [];
}
