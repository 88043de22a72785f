import { Failure } from "../common/failure.ts";
import type { VmType } from "../model/config.ts";
import type { EvdevDevice, PciDevice } from "../model/device.ts";
import { busPathOf } from "./host-paths.ts";

/** What a shell would split a word at, expand, or take for syntax if a script evaluates the line. */
const SHELL_SPECIAL = /[\s\p{C}*?[\]{}()<>|&;$`'"\\~#!]/u;

/** How one hypervisor's command line names things. It has no method for what it cannot take. */
export interface LaunchSyntax {
  pci(card: PciDevice, index: number, busPrefix: string | null): string[];
  evdev?(device: EvdevDevice, index: number): string[];
  acpiTable?(path: string): string[];
  ovmf?(code: string, vars: string): string[];
}

export const LAUNCH_SYNTAX: Partial<Record<VmType, LaunchSyntax>> = {
  qemu: {
    pci: ({ address }, index, busPrefix) => {
      const bus = busPrefix ? `,bus=${busPrefix}${index}` : "";
      return ["-device", `vfio-pci,host=${address},multifunction=on,id=vhp-pci-${index}${bus}`];
    },
    evdev: ({ node }, index) => ["-device", `virtio-input-host-pci,evdev=${qemuValue(node)},id=vhp-evdev-${index}`],
    acpiTable: (path) => {
      if (path.includes(":")) throw unusable(path, "QEMU would read as two files");
      return ["-acpitable", `file=${qemuValue(path)}`];
    },
    ovmf: (code, vars) =>
      [code, vars].flatMap((path, unit) => [
        "-drive",
        `if=pflash,format=raw,unit=${unit},readonly=on,file=${qemuValue(path)}`,
      ]),
  },
  crosvm: {
    pci: (card) => ["--vfio", `${busPathOf(card)},iommu=viommu`],
    // With a slash between them, brackets are no pattern to a shell.
    evdev: ({ node }) => ["--input", `evdev[path=${shellWord(node)}]`],
  },
  "cloud-hypervisor": { pci: (card) => ["--device", `path=${busPathOf(card)}`] },
};

function qemuValue(path: string): string {
  return shellWord(path).replaceAll(",", ",,");
}

function shellWord(path: string): string {
  const special = SHELL_SPECIAL.exec(path)?.[0];
  if (special !== undefined) throw unusable(path, `a shell would split or expand at ${JSON.stringify(special)}`);
  return path;
}

function unusable(path: string, why: string): Failure {
  return new Failure("config_error", `${JSON.stringify(path)} is a path that ${why}; use a link with a plain name`);
}
