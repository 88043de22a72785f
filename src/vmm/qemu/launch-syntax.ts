import { type LaunchSyntax, shellWord, unusablePath } from "../launch-syntax.ts";

export const launchSyntax: LaunchSyntax = {
  pci: ({ address }, index, busPrefix) => {
    const bus = busPrefix ? `,bus=${busPrefix}${index}` : "";
    return ["-device", `vfio-pci,host=${address},multifunction=on,id=vhp-pci-${index}${bus}`];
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
