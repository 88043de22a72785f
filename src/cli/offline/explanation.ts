import { usbDetails, wireDevice } from "../../api/protocol/wire.ts";
import { printable } from "../../common/text.ts";
import type { Device } from "../../model/device.ts";
import { interfaceCode } from "../../model/usb-classes.ts";
import type { Verdict } from "../../model/verdict.ts";
import { describeInterfaces } from "../../policy/selectors/conditions.ts";
import type { Step, Trace } from "../../policy/trace.ts";

export interface Explanation extends Trace {
  device: Device;
  verdict: Verdict;
  /** The card that it is connected through, if that card leaves the host. */
  leavesWith?: Device;
}

const MAX_DETAILS = 8;

const DESTINATIONS: Record<Exclude<Verdict["to"], "vm">, string> = {
  host: "stays with the host",
  blocked: "is blocked",
  ask: "is blocked until the user allows it",
  isolated: "is kept on vfio-pci",
  companion: "leaves the host with its IOMMU group, but goes to no VM",
};

/** All that selectors look at, in the form that `--devices` reads back. */
function facts(device: Device): object {
  switch (device.kind) {
    case "usb": {
      const { interface_list: _repeated, ...details } = usbDetails(device);
      const { name = null, serial = null } = device.fingerprint ?? {};
      const exact = {
        exact_name: name,
        exact_serial: serial,
        all_interfaces: device.allInterfaces?.map(interfaceCode),
      };
      return { ...details, ...exact, device_node: device.node || null, driver_paths: device.driverPaths };
    }
    case "pci":
      return { device_node: null, ...wireDevice<"pci">(device), iommu_group: device.iommuGroup, bridge: device.bridge };
    case "evdev":
      return { ...wireDevice<"evdev">(device), properties: device.properties };
    case "block":
      return {
        ...wireDevice<"block">(device),
        links: device.links?.split(" "),
        usb_parent: device.usbParent && facts(device.usbParent),
      };
  }
}

export function explanationAsData({ device, verdict, steps, unlisted, leavesWith }: Explanation): object {
  return {
    kind: device.kind,
    ...facts(device),
    // Scripts know a companion by this name.
    verdict: verdict.to === "companion" ? "reserved" : verdict.to,
    allowed_vms: verdict.to === "vm" ? verdict.vms : [],
    rule: (verdict.to === "vm" && verdict.rule?.name) || null,
    reason: verdict.reason,
    shadowed: steps.filter((step) => step.outcome === "shadowed").map((step) => step.rule),
    rules: steps,
    ...(unlisted > 0 && { unlisted_rules: unlisted }),
    ...(leavesWith && { leaves_with: leavesWith.sysName }),
  };
}

function summaryLines(device: Device): string[] {
  if (device.kind !== "usb") return [];
  const named = (parts: object): string[] => Object.entries(parts).map(([name, value]) => value && `${name} ${value}`);
  const { serial, socket, fingerprint: { hash, parentHash, connectType } = {} } = device;
  const lines = [
    [device.node, ...named({ interfaces: describeInterfaces(device), serial, socket })],
    named({ hash, parentHash, connectType }),
  ];
  return lines.map((parts) => parts.filter(Boolean).join(", ")).flatMap((line) => (line ? `  ${line}` : []));
}

function stepLines({ rule, outcome, details }: Step): string[] {
  const unlisted = details.length - MAX_DETAILS;
  const listed = [
    ...details.slice(0, MAX_DETAILS),
    ...(unlisted > 0 ? [`and ${unlisted} more; --json lists all`] : []),
  ];
  return [`  ${outcome.padEnd(9)} ${rule}`, ...listed.map((detail) => `              ${detail}`)];
}

export function explanationAsText({ device, verdict, steps, unlisted, leavesWith }: Explanation): string {
  const destination = verdict.to === "vm" ? `goes to ${verdict.vms.join(" or ")}` : DESTINATIONS[verdict.to];
  const lines = [
    `${device.kind} ${device.label}`,
    ...summaryLines(device),
    leavesWith
      ? `  => leaves the host with its controller, ${leavesWith.label}`
      : `  => ${destination}, because ${verdict.reason}`,
    ...steps.flatMap(stepLines),
    ...(unlisted > 0 ? [`  and ${unlisted} more rules; to list them, give --devices fewer devices`] : []),
  ];
  return lines.map(printable).join("\n");
}
