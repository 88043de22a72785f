import type { UsbDevice, UsbInterface } from "../model/device.ts";

export interface Risk {
  level: "low" | "medium" | "high";
  reasons: string[];
}

/** An ability with which a device can act on the host by itself. */
export type Hazard = "keyboard" | "input" | "network" | "wireless" | "hub" | "hidden";

const AUDIO = 0x01;
const COMMUNICATIONS = 0x02;
const HID = 0x03;
const MASS_STORAGE = 0x08;
const HUB = 0x09;
const CDC_DATA = 0x0a;
const VIDEO = 0x0e;
const WIRELESS = 0xe0;
const MISCELLANEOUS = 0xef;
const VENDOR_SPECIFIC = 0xff;

const HAZARD_REASONS: Record<Hazard, string> = {
  keyboard: "It is a keyboard, and can type commands.",
  input: "It is an input device, and may be able to type or click.",
  network: "It is a network adapter or modem, and can redirect traffic.",
  wireless: "It is a wireless adapter, and can let in devices from a distance.",
  hub: "It is a hub with functions of its own.",
  hidden: "Its descriptors are malformed, so it may be more than it shows.",
};

const CAUTION_REASONS: ReadonlyMap<number, string> = new Map([
  [MASS_STORAGE, "It is storage, whose contents the host will parse."],
  [VIDEO, "It is a camera."],
  [AUDIO, "It is a sound device, and may have a microphone."],
  [VENDOR_SPECIFIC, "It has a vendor-specific function, which could be anything."],
]);

function hazardOf({ class: code, subclass, protocol }: UsbInterface): Hazard | null {
  if (code === HID) return protocol === 1 ? "keyboard" : "input";
  if (code === COMMUNICATIONS || code === CDC_DATA || (code === MISCELLANEOUS && subclass === 4)) return "network";
  if (code === WIRELESS) return subclass === 1 && protocol === 3 ? "network" : "wireless";
  return code === HUB ? "hub" : null;
}

export function hazardsOf(device: UsbDevice): Hazard[] {
  const hazards = new Set(device.interfaces.map(hazardOf).filter((hazard) => hazard !== null));
  // Bluetooth's driver also binds by the class of the whole device.
  if (device.deviceClass === WIRELESS && !hazards.has("network")) hazards.add("wireless");
  if (device.malformed) hazards.add("hidden");
  return [...hazards];
}

export function assessRisk(device: UsbDevice): Risk {
  const hazards = hazardsOf(device);
  const classes = new Set(device.interfaces.map((entry) => entry.class));
  const reasons = hazards.map((hazard) => HAZARD_REASONS[hazard]);
  if (classes.has(MASS_STORAGE) && classes.has(HID)) {
    reasons.unshift("It is both storage and an input device, as sticks that type by themselves are.");
  }
  const cautions = [...classes].flatMap((code) => CAUTION_REASONS.get(code) ?? []);
  if (hazards.length > 0) return { level: "high", reasons: [...reasons, ...cautions] };
  if (cautions.length > 0) return { level: "medium", reasons: cautions };
  return { level: "low", reasons: ["It shows no input, network or storage function."] };
}
