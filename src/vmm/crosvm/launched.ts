import type { Device } from "../../model/device.ts";
import type { Attachment } from "../backend.ts";
import { namesCard, namesNode } from "../host-paths.ts";
import type { Ledger } from "./ledger.ts";
import { optionValues } from "./process.ts";

/** The cards and input devices on crosvm's command line. It can neither list nor remove them. */
export async function launchedDevices(ledger: Ledger, present: readonly Device[]): Promise<Attachment[]> {
  const valuesOf = (option: string): Promise<string[]> => optionValues(ledger.process, option);
  const paths = [
    ...(await valuesOf("--vfio")),
    ...(await valuesOf("--evdev")),
    ...(await valuesOf("--input")).filter((value) => value.startsWith("evdev[")),
  ].flatMap((value) => /\/[^,\]"]+/.exec(value) ?? []);

  ledger.update(({ launched }) => {
    for (const path of paths) {
      const device = present.find((each) => leadsTo(path, each));
      if (device) launched[path] ??= device.id;
    }
  });
  const ids = new Set(Object.values(ledger.notes.launched));
  return present
    .filter(({ id }) => ids.has(id))
    .map(({ id, kind }) => ({ handle: id, kind, deviceId: id, ours: false }));
}

function leadsTo(path: string, device: Device): boolean {
  return device.kind === "pci" ? namesCard(path, device) : device.kind === "evdev" && namesNode(path, device.node);
}
