import { usbDetails, wireDevice } from "../../api/wire.ts";
import { printable } from "../../common/text.ts";
import type { Device } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import { describeInterfaces } from "../../policy/conditions.ts";
import type { Step } from "../../policy/trace.ts";

export interface Explanation {
  device: Device;
  verdict: Verdict;
  steps: Step[];
}

const MAX_DETAILS = 8;

const DESTINATIONS: Record<Exclude<Verdict["to"], "vm">, string> = {
  host: "stays with the host",
  blocked: "is blocked",
  ask: "is blocked until the user allows it",
  isolated: "is kept on vfio-pci",
  reserved: "leaves the host with its group, for no VM",
};

/** All that selectors look at, in the form that `--devices` reads back. */
function facts(device: Device): object {
  switch (device.kind) {
    case "usb": {
      const { interface_list: _repeated, ...details } = usbDetails(device);
      return { ...details, device_node: device.node || null, driver_paths: device.driverPaths };
    }
    case "pci":
      return { device_node: null, ...wireDevice<"pci">(device), iommu_group: device.iommuGroup, bridge: device.bridge };
    case "evdev":
      return { ...wireDevice<"evdev">(device), properties: device.properties };
    case "block":
      return { ...wireDevice<"block">(device), usb_parent: device.usbParent && facts(device.usbParent) };
  }
}

export function explanationAsData({ device, verdict, steps }: Explanation): object {
  return {
    kind: device.kind,
    ...facts(device),
    verdict: verdict.to,
    allowed_vms: verdict.to === "vm" ? verdict.vms : [],
    rule: (verdict.to === "vm" && verdict.rule?.name) || null,
    reason: verdict.reason,
    shadowed: steps.filter((step) => step.outcome === "shadowed").map((step) => step.rule),
    rules: steps,
  };
}

function summary(device: Device): string[] {
  if (device.kind !== "usb") return [];
  const parts = { interfaces: describeInterfaces(device), serial: device.serial, socket: device.socket };
  return Object.entries(parts).flatMap(([name, value]) => (value ? [`${name} ${value}`] : []));
}

function stepLines({ rule, outcome, details }: Step): string[] {
  const unlisted = details.length - MAX_DETAILS;
  const listed = [
    ...details.slice(0, MAX_DETAILS),
    ...(unlisted > 0 ? [`and ${unlisted} more; --json lists all`] : []),
  ];
  return [`  ${outcome.padEnd(9)} ${rule}`, ...listed.map((detail) => `              ${detail}`)];
}

export function explanationAsText({ device, verdict, steps }: Explanation): string {
  const destination = verdict.to === "vm" ? `goes to ${verdict.vms.join(" or ")}` : DESTINATIONS[verdict.to];
  const node = device.kind === "usb" && device.node ? [device.node] : [];
  const about = [...node, ...summary(device)].join(", ");
  const lines = [
    `${device.kind} ${device.label}`,
    ...(about ? [`  ${about}`] : []),
    `  => ${destination}, because ${verdict.reason}`,
    ...steps.flatMap(stepLines),
  ];
  return lines.map(printable).join("\n");
}
