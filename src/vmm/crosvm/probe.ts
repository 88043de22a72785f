import { Failure } from "../../common/failure.ts";
import { type Finding, ok } from "../../model/finding.ts";
import { type ProbeContext, usbPortsFinding } from "../probe.ts";
import { VmmWatch } from "../vmm-watch.ts";
import { CrosvmCli } from "./cli.ts";

const TIMEOUT_MS = 5_000;
/** The port, vendor and product of each device follow the word "devices". */
const WORDS_PER_DEVICE = 3;

export async function probe(context: ProbeContext): Promise<Finding[]> {
  const watch = new VmmWatch(context);
  try {
    const cli = new CrosvmCli(context, watch, TIMEOUT_MS);
    cli.process();
    if (!context.mayGetUsb) return [];
    const [, ...words] = await cli.usb("list");
    return [ok(context.check, `it has a USB controller; ports in use: ${words.length / WORDS_PER_DEVICE}`)];
  } catch (error) {
    if (!(error instanceof Failure && error.code === "unsupported")) throw error;
    return [usbPortsFinding(context, null, "start crosvm without --no-usb")];
  } finally {
    watch.close();
  }
}
