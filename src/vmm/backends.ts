import type { Backend, BackendContext } from "./backend.ts";
import { hypervisorOf } from "./registry.ts";

export async function openBackend(context: BackendContext): Promise<Backend> {
  const backend = (await hypervisorOf(context.vm).loadBackend()).openBackend(context);
  return context.vm.usbip ? (await import("./usbip/backend.ts")).withUsbip(backend, context) : backend;
}
