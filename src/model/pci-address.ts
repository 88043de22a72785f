import type { PciDevice } from "./device.ts";

/** `0000:01:00` for `0000:01:00.1`: what the functions of one card have in common. */
export function slotOf(address: string): string {
  return address.slice(0, -2);
}

export function functionOf({ address }: Pick<PciDevice, "address">): number {
  return Number(address.slice(-1));
}
