import { isLink, linkFor } from "../../../devices/links.ts";
import type { BlockDevice } from "../../../model/device.ts";
import { diskLetters, isReadOnly } from "../../shared/disks.ts";
import { nodeBehind } from "../../shared/host-paths.ts";
import { type Bus, defunctDisks } from "./domain.ts";
import { xl } from "./xl.ts";

/** xvda to xvdd double as an HVM guest's IDE disks. */
const FIRST_INDEX = 4;
const XVD_MAJOR = 202;
/** Marks the wider numbering, for disks from xvdq on. */
const EXTENDED = 1 << 28;

export const blockBus: Bus<BlockDevice> = {
  sourceOf: (device) => device.node,

  async entries(domain) {
    const { disks } = await domain.hardware();
    const defunct = await defunctDisks(disks);
    return disks.flatMap((disk) => {
      const { vdev, path, writable } = disk;
      if (path === null) return [];
      const lost = defunct.includes(disk);
      return {
        handle: handleOf(vdev, path),
        source: nodeBehind(path) ?? path,
        link: isLink(path) ? path : undefined,
        lost,
        writable,
        // A guest never lets go of a disk that it has mounted, not even of an unplugged one.
        remove: ({ dead }) => xl("block-detach", ...(dead || lost ? ["--force"] : []), domain.id, vdev),
      };
    });
  },

  async plan(domain, device, options) {
    const taken = (await domain.hardware()).disks.map(({ vdev }) => diskIndex(vdev));
    let index = FIRST_INDEX;
    while (taken.includes(index)) index++;
    const access = isReadOnly(device, options) ? "ro" : "rw";
    const link = linkFor(device, options.vm);
    // The target goes last, since xl takes the rest of the line for it.
    const disk = ["format=raw", `vdev=xvd${diskLetters(index)}`, `access=${access}`, `target=${link}`];
    return {
      handle: handleOf(vdevOf(index), link),
      attach: () => xl("block-attach", domain.id, "backendtype=phy", ...disk),
    };
  },
};

function handleOf(vdev: number, path: string): string {
  return `block ${vdev} ${path}`;
}

function vdevOf(index: number): number {
  return index < 16 ? (XVD_MAJOR << 8) | (index << 4) : EXTENDED | (index << 8);
}

/** Also for a partition such as xvde1, and for sde, which a Linux guest calls xvde. */
function diskIndex(vdev: number): number {
  return vdev & EXTENDED ? (vdev ^ EXTENDED) >> 8 : (vdev >> 4) & 15;
}
