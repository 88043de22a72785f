import type { Backend, BackendContext, Holding } from "../backend.ts";
import { Exports, type Timeouts } from "./exports.ts";

const HANDLE_PREFIX = "usbip:";
const TIMEOUTS: Timeouts = { answerMs: 5000, arrivalMs: 10_000 };

/** USB devices go by USB/IP. The hypervisor takes every other kind, and says whether the VM runs. */
export function withUsbip(hypervisor: Backend, context: BackendContext, timeouts: Timeouts = TIMEOUTS): Backend {
  const exported = new Exports(context, timeouts);
  return {
    handover: (kind) => (kind === "usb" ? "usbip" : hypervisor.handover(kind)),
    async list(present) {
      const holdings = await hypervisor.list(present);
      if (holdings) return [...holdings, ...exported.survey().map(({ id, live }) => holdingOf(id, live))];
      await exported.removeAll();
      return null;
    },
    async attach(device, options) {
      if (device.kind !== "usb") return hypervisor.attach(device, options);
      await exported.add(device);
      return holdingOf(device.id, true);
    },
    detach(holding) {
      const { handle } = holding;
      if (!handle.startsWith(HANDLE_PREFIX)) return hypervisor.detach(holding);
      return exported.remove(handle.slice(HANDLE_PREFIX.length));
    },
    close() {
      exported.close();
      hypervisor.close();
    },
  };
}

function holdingOf(id: string, live: boolean): Holding {
  return { handle: HANDLE_PREFIX + id, kind: "usb", deviceId: live ? id : null, ours: true };
}
