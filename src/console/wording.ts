// How devices are presented, in the page, the terminal and notifications alike.
import type { DeviceStatus, UsbDetails, WirePrompt, WireUsbDevice } from "../api/protocol/messages.ts";
import type { DeviceState, VmView } from "../broker/control.ts";
import type { FailureCode } from "../common/failure.ts";
import { printable } from "../common/text.ts";

const MAX_NAME = 80;

export const CONFIG_REFUSED = "The config file is refused, so the last accepted one is in force";

export const NO_SERIAL = "It has no serial number, so it is remembered only in this port, unless you choose its model.";

export type Tone = "good" | "plain" | "busy" | "caution" | "bad";

/** `happened` is for the history. */
export type Wording = [tone: Tone, label: string, happened?: string];

export const DEVICE_WORDING: Record<DeviceState, Wording> = {
  host: ["plain", "On host", "is with the host"],
  blocked: ["bad", "Blocked", "was blocked"],
  asking: ["caution", "Asking", "asked for an answer"],
  choosing: ["caution", "Choose a VM", "needs a VM to be chosen"],
  waiting: ["caution", "Waiting", "is waiting for its VM"],
  attaching: ["busy", "Attaching"],
  attached: ["good", "Attached", "was attached"],
  detaching: ["busy", "Detaching"],
  detached: ["plain", "Detached", "was detached"],
  suspended: ["plain", "Suspended", "was suspended"],
  isolated: ["plain", "Isolated", "was isolated"],
  failed: ["bad", "Failed", "failed"],
};

export const VM_WORDING: Record<VmView["state"], Wording> = {
  unknown: ["plain", "Unknown"],
  running: ["good", "Running"],
  down: ["plain", "Not running"],
  unresponsive: ["bad", "Not responding"],
};

const FROZEN_ADVICE = "if it does not recover, check that its process is not stopped, or restart the VM";

/** A VM also counts as down when it is out of reach or its address is wrong, and then starting it is no cure. */
export function saysStopped(message: string): boolean {
  return message.endsWith(" is not running");
}

/** Adds the cure for the failures whose message has none. */
export function withAdvice(message: string, code?: FailureCode): string {
  if (code === "vm_unresponsive") return `${message}; ${FROZEN_ADVICE}`;
  return code === "vm_down" && saysStopped(message) ? `${message}; start it first` : message;
}

/** Text from a device, fit for one line and too short to push a warning out of sight. */
export function shortened(text: string, most: number = MAX_NAME): string {
  const characters = [...printable(text).replace(/\s+/g, " ").trim()];
  return characters.length > most ? `${characters.slice(0, most - 1).join("")}…` : characters.join("");
}

export function usbName({ name }: WirePrompt): string {
  return shortened(name);
}

export function usbFacts({ vid, pid, sys_name, serial }: WireUsbDevice): string {
  return `${vid}:${pid} at ${sys_name}${serial ? `, serial ${shortened(serial, 32)}` : ""}`;
}

/** A bridge, button or disk that no rule is about. A machine has dozens, and they need no attention. */
export function isUnmanaged({ kind, state, allowed_vms }: DeviceStatus): boolean {
  return kind !== "usb" && state === "host" && allowed_vms.length === 0;
}

const RULE_LISTS: Record<string, string> = { usb: "USB", pci: "PCI", evdev: "input", block: "disk" };

/** A reason from the daemon, whose "user" is the one who reads the page, and may never have seen the config. */
export function forReader(reason: string): string {
  return reason
    .replace(/(^|because )the user always (allow|block)s/, "$1you always $2")
    .replace(/(^|because )the user /, "$1you ")
    .replace(/use --scope (\w+)$/, "let the loan cover this $1")
    .replace(/ \(answer \w+\)/, "")
    .replace(/\b(usb|pci|evdev|block)Passthrough\[(\d+)\]( ")?/g, (_, kind: string, index: string, quote?: string) =>
      quote ? `the rule${quote}` : `${RULE_LISTS[kind]} rule ${Number(index) + 1}`,
    )
    .replace(
      /\busbAuthorization\.(\w+)\[(\d+)\]/g,
      (_, list: string, index: string) => `entry ${Number(index) + 1} of ${list}`,
    );
}

/** The rule that does what a permanent loan does, as YAML. JSON strings keep the device's text from breaking out. */
export function ruleText({ name }: Pick<DeviceStatus, "name">, usb: UsbDetails, vm: string): string {
  const quoted = (text: string): string => printable(JSON.stringify(text));
  const place = usb.socket === null ? `path: ${quoted(usb.sys_name)}` : `socket: ${quoted(usb.socket)}`;
  return [
    "usbPassthrough:",
    `  - description: ${quoted(shortened(name))}`,
    `    targetVm: ${quoted(vm)}`,
    "    allow:",
    `      - vendorId: ${quoted(usb.vid)}`,
    `        productId: ${quoted(usb.pid)}`,
    `        ${usb.serial === null ? place : `serial: ${quoted(usb.serial)}`}`,
  ].join("\n");
}
