import { busPathOf } from "../host-paths.ts";
import type { Hypervisor } from "../hypervisor.ts";
import { shellWord } from "../launch-syntax.ts";

export const crosvm: Hypervisor = {
  type: "crosvm",
  address: "socket",
  kinds: ["usb", "pci", "evdev"],
  pciHandover: "vfio",
  programs: [{ name: "crosvm", setting: "crosvm", fix: "install crosvm, or set general.crosvm to its path" }],
  nixPackages: [{ attribute: "pkgs.crosvm", unlessSetting: "crosvm" }],
  launchSyntax: {
    pci: (card) => ["--vfio", `${busPathOf(card)},iommu=viommu`],
    // A shell does not expand brackets that have a slash between them.
    evdev: (path) => ["--input", `evdev[path=${shellWord(path)}]`],
  },
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};
