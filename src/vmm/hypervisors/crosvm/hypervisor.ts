import type { Hypervisor } from "../../hypervisor.ts";
import { type LaunchSyntax, shellWord } from "../../launch-syntax.ts";
import { AT_SOCKET } from "../../shared/address.ts";
import { busPathOf } from "../../shared/host-paths.ts";

const launchSyntax: LaunchSyntax = {
  pci: (card) => ["--vfio", `${busPathOf(card)},iommu=viommu`],
  // A shell does not expand brackets that have a slash between them.
  evdev: (path) => ["--input", `evdev[path=${shellWord(path)}]`],
  acpiTable: (path) => ["--acpi-table", shellWord(path)],
  // Ghaf sets autoOvmf whatever the hypervisor.
  ovmf: "ignored",
  async forVmWithCards(target) {
    const { canRemoveCards } = await import("./cli.ts");
    return (await canRemoveCards(target)) ? forkSyntax : launchSyntax;
  },
};

/** What ghaf-device-manager prints for Ghaf's fork. */
const forkSyntax: LaunchSyntax = {
  ...launchSyntax,
  beforeCards: ["--vfio-isolate-hotplug"],
  pci: (card, _index, _busPrefix, rule) => [
    "--vfio",
    `${busPathOf(card)},iommu=viommu${rule?.crosvmUseRootBus ? "" : ",removable=true"}`,
  ],
};

export const crosvm: Hypervisor = {
  type: "crosvm",
  ...AT_SOCKET,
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
};
