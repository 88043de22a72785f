import type { Hypervisor } from "../../hypervisor.ts";
import { AT_SOCKET } from "../../shared/address.ts";
import { busPathOf } from "../../shared/host-paths.ts";

export const cloudHypervisor: Hypervisor = {
  type: "cloud-hypervisor",
  ...AT_SOCKET,
  kinds: ["pci", "block"],
  toleratesOtherKinds: true,
  pciHandover: "vfio",
  // Releases before v52 refuse a second --device.
  launchSyntax: { pciOption: "--device", pci: (card) => [`path=${busPathOf(card)}`] },
  loadBackend: () => import("./backend.ts"),
};
