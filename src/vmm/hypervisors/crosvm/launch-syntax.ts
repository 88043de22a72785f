import { type LaunchSyntax, shellWord } from "../../launch-syntax.ts";
import { busPathOf } from "../../shared/host-paths.ts";

export const launchSyntax: LaunchSyntax = {
  pci: (card) => ["--vfio", `${busPathOf(card)},iommu=viommu`],
  // A shell does not expand brackets that have a slash between them.
  evdev: (path) => ["--input", `evdev[path=${shellWord(path)}]`],
  acpiTable: (path) => ["--acpi-table", shellWord(path)],
  // Ghaf sets autoOvmf whatever the hypervisor.
  ovmf: "ignored",
  async forVmWithCards(target) {
    const { canRemoveCards } = await import("./fork.ts");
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
