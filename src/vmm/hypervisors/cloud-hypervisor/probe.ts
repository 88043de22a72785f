import type { Finding } from "../../../model/finding.ts";
import type { ProbeContext } from "../../probe.ts";
import { openBackend } from "./backend.ts";

/** It needs no controllers or ports for hot-plugging, so an answer is all that is checked. */
export async function probe(context: ProbeContext): Promise<Finding[] | null> {
  const backend = openBackend(context);
  const attachments = await backend.list([]).finally(() => backend.close());
  return attachments && [];
}
