import type { UsbDevice, UsbInterface } from "../model/device.ts";
import { USB_CLASSES } from "../model/usb-classes.ts";

export interface Risk {
  level: "low" | "medium" | "high";
  reasons: string[];
}

/** An ability with which a device can act on the host by itself. */
export type Hazard = "keyboard" | "input" | "network" | "wireless" | "hub" | "hidden";

const HAZARD_REASONS: Record<Hazard, string> = {
  keyboard: "It is a keyboard, and can type commands.",
  input: "It is an input device, and may be able to type or click.",
  network: "It is a network adapter or modem, and can redirect traffic.",
  wireless: "It is a wireless adapter, and other devices can connect through it.",
  hub: "It is a hub that also has other functions.",
  hidden: "Its descriptors are malformed, so it may have hidden functions.",
};

const CAUTION_REASONS = new Map<number, string>([
  [USB_CLASSES["mass-storage"], "It is a storage device, and the host will read its contents."],
  [USB_CLASSES.video, "It is a camera."],
  [USB_CLASSES.audio, "It is a sound device, and may have a microphone."],
  [USB_CLASSES["vendor-specific"], "It has a vendor-specific function, which could be anything."],
]);

function hazardOf({ class: code, subclass, protocol }: UsbInterface): Hazard | null {
  if (code === USB_CLASSES.hid) return protocol === 1 ? "keyboard" : "input";
  if (
    code === USB_CLASSES.communications ||
    code === USB_CLASSES["cdc-data"] ||
    (code === USB_CLASSES.miscellaneous && subclass === 4)
  )
    return "network";
  if (code === USB_CLASSES.wireless) return subclass === 1 && protocol === 3 ? "network" : "wireless";
  return code === USB_CLASSES.hub ? "hub" : null;
}

/** CDC-ACM, with no commands or with AT commands. With a vendor's protocol it may be RNDIS, which is a network. */
function isSerialPort({ class: code, subclass, protocol }: UsbInterface): boolean {
  return code === USB_CLASSES.communications && subclass === 2 && protocol <= 6;
}

export function hazardsOf(device: UsbDevice): Hazard[] {
  const hasPort = device.interfaces.some(isSerialPort);
  const others = device.interfaces.filter(
    (one) => !isSerialPort(one) && !(hasPort && one.class === USB_CLASSES["cdc-data"]),
  );
  const hazards = new Set(others.map(hazardOf).filter((hazard) => hazard !== null));
  // Bluetooth's driver also binds by the class of the whole device.
  if (device.deviceClass === USB_CLASSES.wireless && !hazards.has("network")) hazards.add("wireless");
  if (device.malformed) hazards.add("hidden");
  return [...hazards];
}

export function assessRisk(device: UsbDevice): Risk {
  const hazards = hazardsOf(device);
  const classes = new Set(device.interfaces.map((entry) => entry.class));
  const reasons = hazards.map((hazard) => HAZARD_REASONS[hazard]);
  if (classes.has(USB_CLASSES["mass-storage"]) && classes.has(USB_CLASSES.hid)) {
    reasons.unshift("This storage device can also act as a keyboard, which is a common attack.");
  }
  const cautions = [...classes].flatMap((code) => CAUTION_REASONS.get(code) ?? []);
  if (device.interfaces.some(isSerialPort)) cautions.push("It is a serial port, which programs on the host can open.");
  if (hazards.length > 0) return { level: "high", reasons: [...reasons, ...cautions] };
  if (cautions.length > 0) return { level: "medium", reasons: cautions };
  return { level: "low", reasons: ["It shows no input, network or storage function."] };
}
