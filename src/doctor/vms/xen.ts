import { findDomain, readHardware } from "../../vmm/xen/domain.ts";
import { type Finding, ok, warning } from "../finding.ts";
import type { Patient } from "./probe.ts";

export async function probe({ vm, check, mayGetUsb }: Patient): Promise<Finding[] | null> {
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
