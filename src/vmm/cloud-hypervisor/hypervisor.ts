import { busPathOf } from "../host-paths.ts";
import type { Hypervisor } from "../hypervisor.ts";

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
