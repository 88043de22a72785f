// Devices that the host can hardly do without. Some systems give all of it away on purpose, so these only warn.
import type { Device, UsbDevice } from "../model/device.ts";
import type { Verdict } from "../model/verdict.ts";
import { hazardsOf } from "./risk.ts";

const PCI_BRIDGE_CLASS = 0x06;

interface Loss {
  device: Device;
  reason: string;
}

/** The devices that leave the host, for a VM or for none. */
export function lossesOf(devices: readonly Device[], verdictOf: (device: Device) => Verdict): Loss[] {
  return devices.flatMap((device) => {
    const { to, reason } = verdictOf(device);
    return ["vm", "isolated", "companion"].includes(to) ? { device, reason } : [];
  });
}

/** The loss of whatever is at this sysfs path, or of a device that it is connected through. */
export function lossAt(sysPath: string, losses: readonly Loss[]): Loss | undefined {
  return losses.find(({ device }) => `${sysPath}/`.startsWith(`${device.sysPath}/`));
}

/** `uplinks` are the sysfs paths of the network interfaces that carry a default route. */
export function lossWarnings(
  devices: readonly Device[],
  losses: readonly Loss[],
  uplinks: readonly string[],
): string[] {
  const warning = (what: string, { device, reason }: Loss): string =>
    `the host would lose ${what}: ${device.label} leaves it, because ${reason}`;
  const keyboards = devices.filter(isKeyboard).map(({ sysPath }) => lossAt(sysPath, losses));
  const [lastKeyboard] = keyboards.every(Boolean) ? keyboards : [];
  const routes = new Set(uplinks.flatMap((path) => lossAt(path, losses) ?? []));
  const chipset = losses.filter(({ device }) => device.kind === "pci" && device.deviceClass === PCI_BRIDGE_CLASS);
  return [
    ...(lastKeyboard ? [warning(keyboards.length > 1 ? "every keyboard" : "its only keyboard", lastKeyboard)] : []),
    ...[...routes].map((loss) => warning("its default route", loss)),
    ...chipset.map((loss) => warning("a bridge of its chipset", loss)),
  ];
}

function isKeyboard(device: Device): boolean {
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
