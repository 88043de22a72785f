import type { Hypervisor } from "../../hypervisor.ts";
import { launchSyntax } from "./launch-syntax.ts";

export const crosvm: Hypervisor = {
  type: "crosvm",
  address: "socket",
  kinds: ["usb", "pci", "evdev"],
  pciHandover: "vfio",
  programs: [
    {
      name: "crosvm",
      setting: "crosvm",
      optional: true,
      fix: "set general.crosvm to its path; Ghaf's fork needs it, and so may a later crosvm",
    },
  ],
  nixPackages: [{ attribute: "pkgs.crosvm", unlessSetting: "crosvm" }],
  launchSyntax,
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};
