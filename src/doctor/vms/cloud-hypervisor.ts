import { openBackend } from "../../vmm/cloud-hypervisor/backend.ts";
import type { Finding } from "../finding.ts";
import type { Patient } from "./probe.ts";

/** It has no controllers or ports to run out of. */
export async function probe(patient: Patient): Promise<Finding[] | null> {
  const backend = openBackend(patient);
  const holdings = await backend.list([]).finally(() => backend.close());
  return holdings && [];
}
