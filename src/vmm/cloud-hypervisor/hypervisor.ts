import { busPathOf } from "../host-paths.ts";
import type { Hypervisor } from "../hypervisor.ts";

export const cloudHypervisor: Hypervisor = {
  type: "cloud-hypervisor",
  address: "socket",
  kinds: ["pci", "block"],
  toleratesOtherKinds: true,
  pciHandover: "vfio",
  launchSyntax: { pci: (card) => ["--device", `path=${busPathOf(card)}`] },
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};
