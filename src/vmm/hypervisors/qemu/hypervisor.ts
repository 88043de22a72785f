import { functionOf } from "../../../model/device.ts";
import type { Hypervisor } from "../../hypervisor.ts";
import { type LaunchSyntax, shellWord, unusablePath } from "../../launch-syntax.ts";
import { AT_SOCKET } from "../../shared/address.ts";

/** QEMU fills the root bus from the other end, and q35 has its own devices in slot 0x1f. */
const LAST_FREE_ROOT_SLOT = 0x1e;

const launchSyntax: LaunchSyntax = {
  pci: (card, index, busPrefix, rule, slotIndex = index) => {
    const bus = busPrefix ? `,bus=${busPrefix}${slotIndex}` : "";
    const slot = busPrefix ? 0 : LAST_FREE_ROOT_SLOT - (slotIndex % 16);
    const addr = rule?.sameSlot ? `,addr=${slot.toString(16)}.${functionOf(card)}` : "";
    const rom = rule?.romFile && functionOf(card) === 0 ? `,romfile=${optionValue(rule.romFile)}` : "";
    return ["-device", `vfio-pci,host=${card.address},multifunction=on,id=vhp-pci-${index}${bus}${addr}${rom}`];
  },
  evdev: (path, index) => ["-device", `virtio-input-host-pci,evdev=${optionValue(path)},id=vhp-evdev-${index}`],
  acpiTable: (path) => {
    if (path.includes(":")) throw unusablePath(path, "QEMU would read as two files");
    return ["-acpitable", `file=${optionValue(path)}`];
  },
  ovmf: (code, vars) =>
    [code, vars].flatMap((path, unit) => [
      "-drive",
      `if=pflash,format=raw,unit=${unit},readonly=on,file=${optionValue(path)}`,
    ]),
};

/** QEMU ends a value at a comma, unless the comma is doubled. */
function optionValue(path: string): string {
  return shellWord(path).replaceAll(",", ",,");
}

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
