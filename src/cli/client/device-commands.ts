import type { Naming } from "../../api/actions/select.ts";
import type { ActionName, Listed } from "../../api/protocol/messages.ts";
import type { DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import { ANSWER_SCOPES, LOAN_SCOPES } from "../../policy/answers.ts";
import { type Command, type Flag, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";
import { confirm, show } from "./ask.ts";
import { inspection, pythonStr } from "./reports.ts";

const ID = { name: "HEX" };
const DEVNODE: Flag = {
  name: "devnode",
  summary: "The device's node under /dev",
  value: { name: "PATH", source: "file" },
};
const VID: Flag = { name: "vid", summary: "The vendor id", value: ID };

const TAG: Flag = {
  name: "tag",
  summary: "Every device whose rule has this tag",
  value: { name: "TAG", source: "tag" },
};

const FORCE: Flag = { name: "force", summary: "Even if somebody else has reserved it, which ends the reservation" };
const TIMEOUT: Flag = {
  name: "timeout",
  summary: "Fail after waiting this long (default: never)",
  value: { name: "SECONDS", form: [/^[1-9]\d{0,5}$/, "a whole number from 1 to 999999"] },
};

/** Each inner list is a set of flags that names a device. */
const NAMING_FLAGS: Record<DeviceKind, Flag[][]> = {
  usb: [
    [DEVNODE],
    [
      { name: "bus", summary: "The USB bus number; needs --port", value: WHOLE_NUMBER },
      { name: "port", summary: "The root port: 1 for the device 3-1.4", value: WHOLE_NUMBER },
    ],
    [VID, { name: "pid", summary: "The product id; needs --vid", value: ID }],
  ],
  pci: [
    [{ name: "address", summary: "The PCI address, such as 0000:01:00.0", value: { name: "ADDRESS", source: "pci" } }],
    [VID, { name: "did", summary: "The device id; needs --vid", value: ID }],
  ],
  evdev: [[DEVNODE]],
  block: [[DEVNODE]],
};

const EXAMPLES: Record<DeviceKind, string> = {
  usb: "1-2.3 or 046d:c52b",
  pci: "01:00.0 or 8086:100e",
  evdev: "event3",
  block: "sdb1",
};

function operandFor(kind: DeviceKind): NonNullable<Command["operand"]> {
  const others = kind === "pci" ? "" : ", or its serial number or socket";
  return { name: "DEVICE", summary: `The device, such as ${EXAMPLES[kind]}${others}`, source: kind };
}

/** The request's fields that name a device, in one of `ways` or by the operand. */
function namedBy(values: Values, ways: Flag[][], example: string): Naming {
  const given = ways.some((flags) => flags.every(({ name }) => values[name]));
  const flagWays = ways.map((flags) => flags.map(({ name }) => `--${name}`).join(" and ")).join(" or ");
  if (!given && !values.operand) throw new Error(`You must specify either ${flagWays}, or a device such as ${example}`);
  if (given && values.operand) throw new Error(`Name the device either as ${values.operand} or by options, not both`);
  const { operand: device, devnode: device_node, address, tag, vid, pid, did } = values;
  const [bus, port] = [values.bus, values.port].map((text) => (text === undefined ? undefined : Number(text)));
  return { device, device_node, address, bus, port, tag, vid, pid, did };
}

const HEADLINES: { [K in DeviceKind]: (device: Listed<K>) => unknown[] } = {
  usb: (device) => [`${device.vid}:${device.pid}`, device.vendor_name, device.product_name],
  pci: (device) => [device.address, `${device.vid}:${device.did}`, device.vendor_name, device.device_name],
  evdev: (device) => [device.device_node, device.name],
  block: (device) => [device.device_node, device.name],
};

export function vmFlag(summary: string): Flag {
  return { name: "vm", summary, value: { name: "NAME", source: "vm" } };
}

function list<K extends DeviceKind>(kind: K): Command {
  // Scripts parse these lines, which stay those of the Python tool.
  const fieldLines = ({ disconnected: _added, id: _id, ...fields }: Listed<K>): string[] =>
    Object.entries(fields)
      .filter(([key]) => key !== "socket")
      .map(([key, value]) => `  ${key.padEnd(16)}: ${pythonStr(value)}`);
  const lines = (device: Listed<K>, short: boolean): string[] => [
    HEADLINES[kind](device).map(pythonStr).join(" "),
    ...(short ? [] : [...fieldLines(device), ""]),
  ];
  return {
    name: "list",
    summary: "List the devices that a rule or a loan gives to a VM",
    flags: [
      { name: "connected", summary: "Leave out the devices that were detached with `detach`" },
      {
        name: "disconnected",
        summary: "List only the devices that were detached with `detach`",
        conflicts: "connected",
      },
      { name: "short", summary: "Print one line for each device" },
      TAG,
    ],
    goal: `get ${KINDS[kind].inClient} list`,
    run(values) {
      const { connected, disconnected, short, tag } = values;
      const filter = { disconnected: connected || disconnected ? !connected : null, tag };
      return show(values, `${kind as DeviceKind}_list`, filter, (reply) => {
        const devices = Reflect.get(reply, `${kind}_devices`) as Listed<K>[];
        return devices.flatMap((device) => lines(device, Boolean(short)));
      });
    },
  };
}

/** The commands that name a device, with what each has done when it succeeds. */
const DONE = {
  attach: "attached",
  detach: "detached",
  release: "released",
  reset: "reset",
  allow: "allowed",
  block: "blocked",
};

function onDevice(kind: DeviceKind, name: keyof typeof DONE | "inspect", summary: string, ...flags: Flag[]): Command {
  const ways = ["attach", "detach", "release"].includes(name) ? [...NAMING_FLAGS[kind], [TAG]] : NAMING_FLAGS[kind];
  const named = (values: Values): Naming => namedBy(values, ways, EXAMPLES[kind]);
  const mayBeReserved = kind === "usb" && ["attach", "detach", "release", "reset"].includes(name);
  return {
    name,
    summary,
    operand: operandFor(kind),
    flags: [...ways.flat(), ...flags, ...(mayBeReserved ? [FORCE] : [])],
    goal: `${name} ${KINDS[kind].inClient}`,
    run(values) {
      if (name === "inspect") return show(values, "usb_inspect", named(values), inspection);
      const { vm, permanent, scope } = values;
      if (scope && !permanent) {
        throw new Error("--scope needs --permanent; without it, it holds for this device until it is unplugged");
      }
      const fields = { ...named(values), vm, scope, permanent: permanent ? true : undefined };
      const reserved = mayBeReserved && {
        reservation: process.env.VHOTPLUG_RESERVATION,
        force: values.force ? true : undefined,
      };
      return confirm(values, `${kind}_${name}` as ActionName, { ...fields, ...reserved }, DONE[name]);
    },
  };
}

const TO_VM = vmFlag("The VM (default: the one chosen last, or else the first in the device's rule)");
const LOAN: Flag[] = [
  { name: "permanent", summary: "Remember the loan through replugs and reboots. The VM need not be running" },
  {
    name: "scope",
    summary: "With --permanent: this device (the default), any of its model, or whatever is in its socket",
    value: { name: "SCOPE", choices: LOAN_SCOPES },
  },
];
const REACH: Flag[] = [
  { name: "permanent", summary: "Remember the answer" },
  {
    name: "scope",
    summary: "With --permanent: this device (the default), its model, or its whole vendor",
    value: { name: "SCOPE", choices: ANSWER_SCOPES },
  },
];

function forEveryKind(kind: DeviceKind): Command[] {
  const lend = "Give a device to a VM. If no rule covers it, it is lent until it is unplugged";
  return [
    list(kind),
    kind !== "pci"
      ? onDevice(kind, "attach", lend, TO_VM, ...LOAN)
      : onDevice(kind, "attach", "Give a device to a VM, taking it from another if need be", TO_VM),
    onDevice(kind, "detach", "Take a device out of its VM, and keep it out until you attach it again"),
    onDevice(kind, "release", "Detach a device and give it back to its host driver"),
    {
      name: "wait",
      summary: "Wait until a device is attached, even one that is not plugged in yet",
      operand: { ...operandFor(kind), required: true },
      flags: [vmFlag("Until it is attached to this VM"), TIMEOUT],
      goal: `wait for ${KINDS[kind].inClient}`,
      run: async (values) => (await import("./waiting.ts")).wait(kind, values),
    },
  ];
}

function forUsbAndPci(kind: "usb" | "pci"): Command[] {
  const command = (name: "suspend" | "resume", summary: string, done: string): Command => ({
    name,
    summary,
    flags: [vmFlag("Only this VM's devices")],
    goal: `${name} ${KINDS[kind].inClient}`,
    run: (values) => confirm(values, `${kind}_${name}`, { vm: values.vm }, done),
  });
  return [
    ...forEveryKind(kind),
    command("suspend", "Take devices from their VMs before the host sleeps", "suspended"),
    command("resume", "Give devices back to their VMs, except those that were detached with `detach`", "resumed"),
  ];
}

const USB_ONLY: Command[] = [
  {
    name: "run",
    summary: "Reserve a device for a VM while a command runs, waiting in turn",
    operand: operandFor("usb"),
    wrapsCommand: true,
    flags: [
      { ...TAG, summary: "Any free device whose rule has this tag" },
      vmFlag("The VM (required)"),
      TIMEOUT,
      { name: "job", summary: "What others are told that it is for (default: the program)", value: { name: "NAME" } },
    ],
    goal: "reserve USB",
    run: async (values, command) => (await import("./waiting.ts")).run(values, command),
  },
  onDevice("usb", "inspect", "Show what a device is, where it is and why"),
  onDevice("usb", "reset", "Reset a device that hangs"),
  onDevice(
    "usb",
    "allow",
    "Allow a device that no rule covers",
    ...REACH,
    vmFlag("Give it to this VM instead of the host"),
  ),
  onDevice("usb", "block", "Block a device that no rule covers", ...REACH),
];

const SWITCH: Command = {
  name: "switch",
  summary: "Move all devices with a tag to a VM or to the host, like a KVM switch",
  operand: { name: "TAG", summary: "The tag of one or more rules", required: true },
  flags: [
    vmFlag("Move them to this VM (default: the next running VM, and after the last one the host)"),
    { name: "to-host", summary: "Move them to the host", conflicts: "vm" },
  ],
  goal: "switch",
  run(values) {
    const { operand, vm, "to-host": host } = values;
    const fields = { tag: operand as string, vm, host: Boolean(host), next: vm === undefined && !host };
    return show(values, "switch", fields, (reply) => [`Switched to ${reply.vm ?? "the host"}`]);
  },
};

export const DEVICE_COMMANDS: Command[] = [
  { name: "usb", summary: "USB devices", commands: [...forUsbAndPci("usb"), ...USB_ONLY] },
  { name: "pci", summary: "PCI devices", commands: forUsbAndPci("pci") },
  { name: "evdev", summary: "Input devices", commands: forEveryKind("evdev") },
  { name: "block", summary: "Disks and partitions", commands: forEveryKind("block") },
  SWITCH,
];
