import { Failure } from "../../common/failure.ts";
import { type Finding, ok } from "../../model/finding.ts";
import { CrosvmCli } from "../../vmm/crosvm/cli.ts";
import { VmmWatch } from "../../vmm/vmm-watch.ts";
import { type ProbeContext, usbRoom } from "./probe.ts";

const TIMEOUT_MS = 5_000;
/** The port, vendor and product of each device follow the word "devices". */
const WORDS_PER_DEVICE = 3;

export async function probe(patient: ProbeContext): Promise<Finding[]> {
  const watch = new VmmWatch(patient);
  try {
    const cli = new CrosvmCli(patient, watch, TIMEOUT_MS);
    cli.process();
    if (!patient.mayGetUsb) return [];
    const [, ...words] = await cli.usb("list");
    return [ok(patient.check, `it has a USB controller; ports in use: ${words.length / WORDS_PER_DEVICE}`)];
  } catch (error) {
    if (!(error instanceof Failure && error.code === "unsupported")) throw error;
    return [usbRoom(patient, null, "start crosvm without --no-usb")];
  } finally {
    watch.close();
  }
}
