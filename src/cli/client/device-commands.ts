import type { ActionName, Listed } from "../../api/protocol/messages.ts";
import type { DeviceKind } from "../../model/device.ts";
import { KINDS } from "../../model/kinds.ts";
import { ANSWER_SCOPES, type AnswerScope } from "../../policy/answers.ts";
import type { Flag } from "../parser/syntax.ts";
import { type Command, requestAndConfirm, show } from "./command.ts";
import { naming, TAG } from "./naming.ts";
import { inspection, pythonStr } from "./reports.ts";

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
    Object.entries(fields).map(([key, value]) => `  ${key.padEnd(16)}: ${pythonStr(value)}`);
  const lines = (device: Listed<K>, short: boolean): string[] => [
    HEADLINES[kind](device).map(pythonStr).join(" "),
    ...(short ? [] : [...fieldLines(device), ""]),
  ];
  return {
    name: "list",
    summary: "List the devices that a rule gives to a VM",
    flags: [
      {
        name: "connected",
        summary: "Leave out the devices that were detached with `detach`",
        conflicts: "disconnected",
      },
      {
        name: "disconnected",
        summary: "List only the devices that were detached with `detach`",
        conflicts: "connected",
      },
      { name: "short", summary: "Print one line for each device" },
      TAG,
    ],
    goal: `get ${KINDS[kind].inClient} list`,
    run(invocation) {
      const { connected, disconnected, short, tag } = invocation.values;
      const filter = { disconnected: connected || disconnected ? !connected : null, tag };
      return show(invocation, `${kind as DeviceKind}_list`, filter, (reply) => {
        const devices = (reply as Record<string, unknown>)[`${kind}_devices`] as Listed<K>[];
        return devices.flatMap((device) => lines(device, Boolean(short)));
      });
    },
  };
}

/** A command that takes nothing but the device. */
function onDevice(kind: DeviceKind, name: "detach" | "release" | "reset", summary: string, done: string): Command {
  const { fields, ...syntax } = naming(kind, { byTag: name !== "reset" });
  const run: Command["run"] = (call) =>
    requestAndConfirm(call, `${kind}_${name}` as ActionName, fields(call.values), done);
  return { name, summary, ...syntax, goal: `${name} ${KINDS[kind].inClient}`, run };
}

const release = (kind: "usb" | "pci"): Command =>
  onDevice(kind, "release", "Detach a device and give it back to its host driver", "released");

const PERMANENT_LOAN: Flag = {
  name: "permanent",
  summary: "Remember the loan, so that it survives replugs and reboots",
};

function attachAndDetach(kind: DeviceKind): Command[] {
  const { operand, flags, fields } = naming(kind, { byTag: true });
  const lends = kind === "usb";
  return [
    {
      name: "attach",
      summary: lends
        ? "Give a device to a VM. If no rule covers it, it is lent until it is unplugged"
        : "Give a device to a VM, taking it from another if need be",
      operand,
      flags: [
        ...flags,
        vmFlag("The VM (default: the one chosen last, or else the first in the device's rule)"),
        ...(lends ? [PERMANENT_LOAN] : []),
      ],
      goal: `attach ${KINDS[kind].inClient}`,
      run(call) {
        const { vm, permanent } = call.values;
        const request = { ...fields(call.values), vm, ...(permanent && { permanent: true }) };
        return requestAndConfirm(call, `${kind}_attach`, request, "attached");
      },
    },
    onDevice(kind, "detach", "Take a device out of its VM, and keep it out until you attach it again", "detached"),
  ];
}

function suspendAndResume(kind: "usb" | "pci"): Command[] {
  const command = (name: "suspend" | "resume", summary: string, done: string): Command => ({
    name,
    summary,
    flags: [vmFlag("Only this VM's devices")],
    goal: `${name} ${KINDS[kind].inClient}`,
    run: (call) => requestAndConfirm(call, `${kind}_${name}`, { vm: call.values.vm }, done),
  });
  return [
    command("suspend", "Take devices from their VMs before the host sleeps", "suspended"),
    command("resume", "Give devices back to their VMs, except those that were detached with `detach`", "resumed"),
  ];
}

const { fields: oneUsb, ...oneUsbSyntax } = naming("usb", { byTag: false });

function answer(verdict: "allow" | "block", summary: string, flags: Flag[]): Command {
  return {
    name: verdict,
    summary,
    operand: oneUsbSyntax.operand,
    flags: [
      ...oneUsbSyntax.flags,
      { name: "permanent", summary: "Remember the answer" },
      {
        name: "scope",
        summary: "With --permanent: this device (the default), its model, or its whole vendor",
        value: { name: "SCOPE", choices: ANSWER_SCOPES },
      },
      ...flags,
    ],
    goal: `${verdict} USB`,
    run(call) {
      const { permanent, scope, vm } = call.values;
      if (scope && !permanent)
        throw new Error("--scope needs --permanent; without it, the answer is for this device until it is unplugged");
      const fields = { ...oneUsb(call.values), permanent: Boolean(permanent), scope: scope as AnswerScope, vm };
      return requestAndConfirm(call, `usb_${verdict}`, fields, `${verdict}ed`);
    },
  };
}

const USB_ONLY: Command[] = [
  {
    name: "inspect",
    summary: "Show what a device is, where it is and why",
    ...oneUsbSyntax,
    goal: "inspect USB",
    run: (call) => show(call, "usb_inspect", oneUsb(call.values), inspection),
  },
  onDevice("usb", "reset", "Reset a device that hangs", "reset"),
  answer("allow", "Allow a device that no rule covers", [vmFlag("Give it to this VM instead of the host")]),
  answer("block", "Block a device that no rule covers", []),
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
  run(call) {
    const { operand, vm, "to-host": host } = call.values;
    const fields = { tag: operand as string, vm, host: Boolean(host), next: vm === undefined && !host };
    return show(call, "switch", fields, (reply) => [`Switched to ${reply.vm ?? "the host"}`]);
  },
};

export const DEVICE_COMMANDS: Command[] = [
  {
    name: "usb",
    summary: "USB devices",
    commands: [list("usb"), ...attachAndDetach("usb"), ...suspendAndResume("usb"), release("usb"), ...USB_ONLY],
  },
  {
    name: "pci",
    summary: "PCI devices",
    commands: [list("pci"), ...attachAndDetach("pci"), ...suspendAndResume("pci"), release("pci")],
  },
  {
    name: "evdev",
    summary: "Input devices",
    commands: [list("evdev"), ...attachAndDetach("evdev")],
  },
  { name: "block", summary: "Disks and partitions", commands: [list("block"), ...attachAndDetach("block")] },
  SWITCH,
];
