// From the broker's terms to the protocol's. Key order matters: clients print fields as they come.

import type { Control, DeviceView, LoanView, Prompt } from "../../broker/control.ts";
import { allowedVms } from "../../broker/desired/goal.ts";
import { hex } from "../../common/text.ts";
import {
  type Device,
  type DeviceKind,
  type DeviceOf,
  deviceName,
  serialOf,
  type UsbDevice,
} from "../../model/device.ts";
import { isHub } from "../../model/usb-classes.ts";
import { isAnswerable, type Rule } from "../../model/verdict.ts";
import { describeSubject, type RememberedAnswer } from "../../policy/answers.ts";
import type {
  DeviceStatus,
  HistoryEntry,
  Identified,
  Listed,
  LoanStatus,
  Protection,
  UsbDetails,
  WireAnswer,
  WireDevices,
  WirePrompt,
} from "./messages.ts";

const WIRE_FORMS: { [K in DeviceKind]: (device: DeviceOf<K>) => WireDevices[K] } = {
  usb: (device) => ({
    device_node: device.node,
    vid: device.vendorId,
    pid: device.productId,
    vendor_name: device.vendorName,
    product_name: device.productName,
    interfaces: interfacesOf(device),
    device_class: device.deviceClass,
    device_subclass: device.deviceSubclass,
    device_protocol: device.deviceProtocol,
    busnum: device.bus,
    devnum: device.devnum,
    portnum: device.ports[0] ?? null,
    serial: device.serial,
    sys_name: device.sysName,
    socket: device.socket,
  }),
  pci: (device) => ({
    address: device.address,
    driver: device.driver,
    vendor_id: Number.parseInt(device.vendorId, 16),
    device_id: Number.parseInt(device.deviceId, 16),
    vid: device.vendorId.toUpperCase(),
    did: device.deviceId.toUpperCase(),
    vendor_name: device.vendorName,
    device_name: device.deviceName,
    pci_class: device.deviceClass,
    pci_subclass: device.deviceSubclass,
    pci_prog_if: device.deviceProgIf,
    pci_subsystem_vendor_id: device.subsystemVendorId?.toUpperCase() ?? null,
    pci_subsystem_id: device.subsystemId?.toUpperCase() ?? null,
  }),
  evdev: (device) => ({
    device_node: device.node,
    name: device.name,
    path_tag: device.pathTag,
    sys_name: device.sysName,
    serial: serialOf(device),
    socket: device.socket,
  }),
  block: (device) => ({
    device_node: device.node,
    name: deviceName(device),
    partition: device.partition,
    label: device.fsLabel,
    uuid: device.fsUuid,
    size_bytes: device.sizeBytes,
    sys_name: device.sysName,
    serial: serialOf(device),
    socket: device.socket,
  }),
};

export function wireDevice<K extends DeviceKind>(device: DeviceOf<K> & { kind: K }): WireDevices[K] {
  return WIRE_FORMS[device.kind as K](device);
}

/** With the `id` by which a client can join it to the device's row in `status`. */
export function identified<K extends DeviceKind>(device: DeviceOf<K> & { kind: K }): Identified<K> {
  return { ...wireDevice<K>(device), id: device.id };
}

function interfacesOf({ interfaces }: UsbDevice): string | null {
  const triples = interfaces.map((entry) => hex(entry.class, 2) + hex(entry.subclass, 2) + hex(entry.protocol, 2));
  return triples.length > 0 ? `:${triples.join(":")}:` : null;
}

export function idsOf(device: Device): string | null {
  if (device.kind === "usb") return `${device.vendorId}:${device.productId}`;
  return device.kind === "pci" ? `${device.vendorId}:${device.deviceId}` : null;
}

export function ruleOf({ verdict }: DeviceView): Rule | null {
  return verdict.to === "vm" ? verdict.rule : null;
}

export function listed<K extends DeviceKind>(view: DeviceView): Listed<K> {
  const facts = wireDevice(view.device) as WireDevices[K];
  const added: Omit<Listed<"pci">, keyof WireDevices["pci"]> = {
    ...(view.verdict.to === "vm" && view.verdict.iommuMember && { iommu_member: true }),
    allowed_vms: [...allowedVms(view.verdict)],
    vm: view.vm,
    disconnected: view.detached,
    id: view.device.id,
  };
  return { ...facts, ...added };
}

/** As far as its verdict tells. `Control.loanRefusal` also looks at how the host uses it. */
export function isLendable({ device, verdict }: DeviceView): boolean {
  if (device.kind !== "usb") return device.kind !== "pci" && isAnswerable(verdict);
  if (isHub(device)) return false;
  return isAnswerable(verdict) || (verdict.to === "host" && verdict.cause === "rule");
}

export function deviceStatus(view: DeviceView): DeviceStatus {
  const { device, verdict } = view;
  const unguarded = verdict.to === "host" && verdict.cause === "unmatched";
  const loan = (verdict.to === "vm" && verdict.loan) || null;
  return {
    id: device.id,
    kind: device.kind,
    sys_name: device.sysName,
    name: deviceName(device),
    ids: idsOf(device),
    state: view.state,
    reason: view.reason,
    rule: ruleOf(view)?.name ?? null,
    tag: ruleOf(view)?.tag ?? null,
    allowed_vms: [...allowedVms(view.verdict)],
    vm: view.vm,
    disconnected: view.detached,
    answerable: device.kind === "usb" && isAnswerable(verdict) && !unguarded && !loan,
    serial: serialOf(device),
    socket: device.socket,
    target_vm: view.target,
    lendable: isLendable(view),
    loan,
    reservation: view.reservation,
  };
}

export function historyDevice(device: Device): NonNullable<HistoryEntry["device"]> {
  const { id, kind, sysName, socket } = device;
  const serial = serialOf(device);
  return { id, kind, sys_name: sysName, name: deviceName(device), ids: idsOf(device), serial, socket };
}

export function usbDetails(device: UsbDevice): UsbDetails {
  const { manufacturer, product, removable, speed, interfaces, malformed } = device;
  const more = { manufacturer, product, removable, speed, interface_list: interfaces, malformed };
  const { hash = null, parentHash = null, connectType = null } = device.fingerprint ?? {};
  return { ...wireDevice<"usb">(device), ...more, hash, parent_hash: parentHash, connect_type: connectType };
}

function secondsUntil(time: number): number {
  return Math.max(0, Math.ceil((time - Date.now()) / 1000));
}

export function wirePrompt({ nonce, device, risk, expiresAt }: Prompt, control: Control): WirePrompt {
  return {
    nonce,
    device: device.id,
    name: deviceName(device),
    usb_device: identified<"usb">(device),
    risk,
    expires_in: secondsUntil(expiresAt),
    vms: control.vms().map((vm) => vm.name),
  };
}

export function wireAnswer(answer: RememberedAnswer): WireAnswer {
  const { vendorId, productId, lastSeen, kind = "usb", identity: _device, vmIdentity: _vm, ...rest } = answer;
  return { ...rest, kind, covers: describeSubject(answer), vid: vendorId, pid: productId, last_seen: lastSeen };
}

export function loanStatus({ loan, ...view }: LoanView): LoanStatus {
  return { ...wireAnswer(loan), ...view };
}

export function protectionOf(control: Control): Protection {
  const { enabled, pausedUntil, problem } = control.protection();
  const screen = control.screen();
  return {
    enabled,
    paused_for: secondsUntil(pausedUntil ?? 0),
    ...(screen && { screen }),
    ...(problem && { problem }),
  };
}
