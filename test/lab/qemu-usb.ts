import { expect } from "vitest";
import { type Gadget, type Guest, type Lab, type UsbDevice, type Vm, vmSocket, waitFor } from "./harness/index.ts";

/** The host node behind each USB entry of a QEMU, and one more item if any entry is dead. */
export async function usbHeldBy(vm: Vm) {
  const entries = (await vm.devices()).filter(({ type }) => type === "usb-host");
  const nodes = await vm.usbDescriptors();
  const live = entries.filter(({ attached }) => attached);
  if (live.length === entries.length && live.length === nodes.length) return nodes;
  return [...nodes, `out of step with ${JSON.stringify(entries)}`];
}

export async function expectUsb(vm: Vm, ...devices: UsbDevice[]) {
  await expect.poll(() => usbHeldBy(vm)).toEqual(devices.map(({ node }) => node).sort());
}

const KEY_A_DOWN = { type: 1, code: 30, value: 1 };

/** A key pressed on the keyboard that was plugged last is read in the guest. */
export async function expectToType(lab: Lab, guest: Guest) {
  const events = await guest.recordInput(/USB Keyboard/);
  await expect.poll(() => lab.sendKey("a").then(events)).toContainEqual(KEY_A_DOWN);
}

export async function statusOf(lab: Lab, device: UsbDevice) {
  return (await lab.api({ action: "status" })).devices.find(({ sys_name }) => sys_name === device.sysName);
}

export function qemuVms(...names: string[]) {
  return names.map((name) => ({ name, type: "qemu", socket: vmSocket(name) }));
}

export const KEYBOARDS = { interfaceClass: "hid", interfaceProtocol: 1 };
export const MICE = { interfaceClass: "hid", interfaceProtocol: 2 };

/** A config with the API on, and a QEMU for each VM that a rule names. */
export function configWith(rules: object[], more: object = {}) {
  const names = new Set(rules.map(({ targetVm }) => targetVm));
  return { vms: qemuVms(...names), usbPassthrough: rules, general: { api: { transports: ["unix"] } }, ...more };
}

export async function expectState(lab: Lab, device: UsbDevice, state: string) {
  await expect.poll(() => statusOf(lab, device)).toMatchObject({ state });
}

/** Shell lines that make a gadget leave and come back, and wait until the kernel has it again. */
export function reconnect({ port, sysPath }: Gadget) {
  const controller = `/sys/kernel/config/usb_gadget/${port}/UDC`;
  return `
    echo > ${controller}
    while [ -e ${sysPath} ]; do sleep 0.01; done
    echo dummy_udc.${port} > ${controller}
    until [ -e ${sysPath}/driver ]; do sleep 0.01; done`;
}

/** The same device with the number that it has now. */
export async function renumbered(lab: Lab, device: UsbDevice) {
  const uevent = await waitFor(`${device.sysName} to be back`, () => lab.attribute(`${device.sysPath}/uevent`));
  return { ...device, node: `/dev/${uevent.match(/^DEVNAME=(.*)/m)[1]}` };
}
