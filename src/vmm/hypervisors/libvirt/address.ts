import type { VmConfig } from "../../../model/config.ts";
import { formatKey } from "../../shared/address.ts";

/** The `type` of its VMs in the config. */
export const TYPE = "libvirt";
export const SYSTEM_URI = "qemu:///system";

export function key({ type, name, domain = name, uri = SYSTEM_URI }: VmConfig): string {
  const plain = uri.replace("+unix://", "://");
  return formatKey({ type, domain, uri: plain === SYSTEM_URI ? undefined : plain });
}
