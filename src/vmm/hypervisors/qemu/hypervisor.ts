import type { Hypervisor } from "../../hypervisor.ts";
import { launchSyntax } from "./launch-syntax.ts";

export const qemu: Hypervisor = {
  type: "qemu",
  address: "socket",
  kinds: ["usb", "pci", "evdev", "block"],
  pciHandover: "vfio",
  supportsGuestReset: true,
  supportsInputLinux: true,
  // QEMU reports a reboot only to a client that stays connected, which the daemon does not.
  rebootsUnnoticed: true,
  launchSyntax,
  loadBackend: () => import("./backend.ts"),
  loadProbe: () => import("./probe.ts"),
};

/** The VM in the config that `init` prints. */
export function exampleVm(name: string): { type: string; socket: string; hint: string } {
  const socket = `/run/${name}.qmp`;
  const hint = `Start QEMU with: -qmp unix:${socket},server=on,wait=off -device qemu-xhci`;
  return { type: qemu.type, socket, hint };
}
