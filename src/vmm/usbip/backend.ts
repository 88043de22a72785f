import type { Attachment, Backend, BackendContext } from "../backend.ts";
import { Exports, type Timeouts } from "./exports.ts";

const HANDLE_PREFIX = "usbip:";
const TIMEOUTS: Timeouts = { answerMs: 5000, arrivalMs: 10_000 };

/** USB devices go by USB/IP. The hypervisor takes every other kind, and says whether the VM runs. */
export function withUsbip(hypervisor: Backend, context: BackendContext, timeouts: Timeouts = TIMEOUTS): Backend {
  const exported = new Exports(context, timeouts);
  return {
    handover: (kind) => (kind === "usb" ? "usbip" : hypervisor.handover(kind)),
    run: () => hypervisor.run?.(),
    async list(present) {
      const attachments = await hypervisor.list(present);
      if (attachments) return [...attachments, ...exported.list().map(({ id, live }) => attachmentOf(id, live))];
      await exported.removeAll();
      return null;
    },
    async attach(device, options) {
      if (device.kind !== "usb") return hypervisor.attach(device, options);
      await exported.add(device);
      return attachmentOf(device.id, true);
    },
    detach(attachment, options) {
      const { handle } = attachment;
      if (!handle.startsWith(HANDLE_PREFIX)) return hypervisor.detach(attachment, options);
      return exported.remove(handle.slice(HANDLE_PREFIX.length));
    },
    close() {
      exported.close();
      hypervisor.close();
    },
  };
}

function attachmentOf(id: string, live: boolean): Attachment {
  return { handle: HANDLE_PREFIX + id, kind: "usb", deviceId: live ? id : null, ours: true };
}
