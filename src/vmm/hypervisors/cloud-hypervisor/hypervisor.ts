import type { Hypervisor } from "../../hypervisor.ts";
import { busPathOf } from "../../shared/host-paths.ts";

export const cloudHypervisor: Hypervisor = {
  type: "cloud-hypervisor",
  address: "socket",
  kinds: ["pci", "block"],
  toleratesOtherKinds: true,
  pciHandover: "vfio",
  // Releases before v52 refuse a second --device.
  launchSyntax: { pciOption: "--device", pci: (card) => [`path=${busPathOf(card)}`] },
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};
