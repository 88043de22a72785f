import type { Hypervisor } from "../../hypervisor.ts";
import { AT_SOCKET } from "../../shared/address.ts";
import { launchSyntax } from "./launch-syntax.ts";

export const qemu: Hypervisor = {
  type: "qemu",
  ...AT_SOCKET,
  kinds: ["usb", "pci", "evdev", "block"],
  pciHandover: "vfio",
  blockHandover: "descriptor",
  supportsGuestReset: true,
  supportsInputLinux: true,
  launchSyntax,
  loadBackend: () => import("./backend.ts"),
};

/** The VM in the config that `init` prints. */
export function exampleVm(name: string): { type: string; socket: string; hint: string } {
  const socket = `/run/${name}.qmp`;
  const hint = `Start QEMU with: -qmp unix:${socket},server=on,wait=off -device qemu-xhci`;
  return { type: qemu.type, socket, hint };
}
