import type { DeviceKind } from "../../model/device.ts";
import { type Finding, ok, problemIf, warning } from "../../model/finding.ts";
import type { BackendContext } from "../../vmm/backend.ts";

export interface ProbeContext extends BackendContext {
  /** The `check` of its findings. */
  check: string;
  /** What rules send through the hypervisor. */
  kinds: ReadonlySet<DeviceKind>;
  /** A USB device may come, by a rule or by the answer to a prompt. */
  mayGetUsb: boolean;
}

/** Looks at a VM's controllers and ports, and changes nothing. Null, or a `vm_down` failure, when it does not run. */
export type Probe = (patient: ProbeContext) => Promise<Finding[] | null>;

/** `free` is null without a controller. A full one is only a warning, as it may hold all that is meant for it. */
export function usbRoom({ check, kinds }: ProbeContext, free: number | null, fix: string): Finding {
  if (free === null) return problemIf(kinds.has("usb"))(check, "it has no USB controller", fix);
  return free > 0 ? ok(check, `free USB ports: ${free}`) : warning(check, "it has no free USB port", fix);
}

export function needsSlots({ kinds }: ProbeContext): boolean {
  return [...kinds].some((kind) => kind !== "usb");
}

/** Only a warning, as the VM may have got its devices at its start. */
export function slotRoom({ check }: ProbeContext, free: number, fix: string): Finding {
  if (free > 0) return ok(check, `free PCIe ports and PCI buses: ${free}`);
  return warning(check, "it has no free PCIe root port for a card, disk or input device", fix);
}
