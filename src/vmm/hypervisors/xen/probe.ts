import { type Finding, ok, warning } from "../../../model/finding.ts";
import type { ProbeContext } from "../../probe.ts";
import { findDomain, readHardware } from "./domain.ts";

export async function probe({ vm, check, mayGetUsb }: ProbeContext): Promise<Finding[] | null> {
  const domain = await findDomain(vm.domain ?? vm.name);
  if (domain === null) return null;
  if (!mayGetUsb) return [];
  const { controllers } = await readHardware(domain);
  const free = controllers.flatMap(({ ports }) => ports).filter((port) => port === "").length;
  const unused = warning(check, "the guest does not use its paravirtual USB controller", "load xen-hcd in the guest");
  return [
    ok(check, `free USB ports: ${free}; a controller is added when they run out`),
    ...(controllers.every(({ connected }) => connected) ? [] : [unused]),
  ];
}
