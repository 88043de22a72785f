import type { EvdevDevice } from "../../../model/device.ts";
import type { Attachment } from "../../backend.ts";
import { namesNode } from "../../shared/host-paths.ts";
import type { RunningVm } from "./running-vm.ts";

/** The input devices on crosvm's command line. It can neither list nor remove them. */
export function launchedInputs({ commandLine, notes }: RunningVm, present: readonly EvdevDevice[]): Attachment[] {
  notes.update(({ launched }) => {
    for (const path of commandLine.inputPaths) {
      const device = present.find(({ node }) => namesNode(path, node));
      if (device) launched[path] ??= device.id;
    }
  });
  const ids = new Set(Object.values(notes.current.launched));
  return present
    .filter(({ id }) => ids.has(id))
    .map(({ id, kind }) => ({ handle: id, kind, deviceId: id, ours: false }));
}
