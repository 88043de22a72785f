import { Failure } from "../../../common/failure.ts";
import { type Finding, ok } from "../../../model/finding.ts";
import { type ProbeContext, usbPortsFinding } from "../../probe.ts";
import { VmmWatch } from "../../shared/vmm-watch.ts";
import { CrosvmClient } from "./client.ts";

const TIMEOUT_MS = 5_000;

export async function probe(context: ProbeContext): Promise<Finding[]> {
  const watch = new VmmWatch(context);
  try {
    const client = new CrosvmClient(context, watch, { commandTimeoutMs: TIMEOUT_MS, cardTimeoutMs: TIMEOUT_MS });
    const commandLine = await client.process().commandLine();
    if (!context.mayGetUsb) return [];
    const reply = commandLine.has("--no-usb") ? null : await client.usb({ action: "list" });
    if (reply === null || reply.kind === "no_controller") {
      return [usbPortsFinding(context, null, "start crosvm without --no-usb")];
    }
    if (reply.kind === "timeout") throw new Failure("vm_unresponsive", "its USB controller is stuck; restart the VM");
    // Any other reply was meant for an earlier command.
    const inUse = reply.kind === "listing" ? `; ports in use: ${reply.listing.size}` : "";
    return [ok(context.check, `it has a USB controller${inUse}`)];
  } finally {
    watch.close();
  }
}
