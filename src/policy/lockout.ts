import type { Device, UsbDevice } from "../model/device.ts";
import type { Verdict } from "../model/verdict.ts";
import { hazardsOf } from "./risk.ts";

export function isKeyboard(device: Device): boolean {
  if (device.kind === "usb") return hazardsOf(device).includes("keyboard");
  return device.kind === "evdev" && device.properties.ID_INPUT_KEYBOARD === "1";
}

/** A warning if authorization would hold back a keyboard and leave the host with no other to answer a prompt on. */
export function keyboardLockout(devices: readonly Device[], verdictOf: (device: Device) => Verdict): string | null {
  const heldBack = devices.filter(
    (device): device is UsbDevice => device.kind === "usb" && ["ask", "blocked"].includes(verdictOf(device).to),
  );
  const blockerOf = ({ sysName }: Device): UsbDevice | undefined =>
    heldBack.find((held) => `${sysName}.`.startsWith(`${held.sysName}.`));
  const keyboards = devices.filter(isKeyboard);
  if (keyboards.some((keyboard) => verdictOf(keyboard).to === "host" && !blockerOf(keyboard))) return null;
  for (const keyboard of keyboards) {
    const blocker = blockerOf(keyboard);
    if (!blocker) continue;
    const selector = `{"vendorId": "${blocker.vendorId}", "productId": "${blocker.productId}"}`;
    const isDenied = verdictOf(blocker).reason.includes("usbAuthorization.hostDeny");
    const fix = isDenied ? `take ${selector} out of hostDeny` : `add ${selector} to hostAllow`;
    return `USB authorization would lock out this machine's only keyboard, ${keyboard.label}; ${fix}`;
  }
  return null;
}
