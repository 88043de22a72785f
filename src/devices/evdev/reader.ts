import { dirname } from "node:path";
import { deviceId, readAttribute, requireAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { EvdevDevice } from "../../model/device.ts";
import type { DeviceReader, ReadContext } from "../reader.ts";

/** Below a USB interface, and a HID device whose bus is USB. */
const USB_HID_PATH = /\/\d+-[\d.]+:\d+\.\d+\/0003:[^/]+\/input\//;

export const evdevReader: DeviceReader<EvdevDevice> = {
  subsystem: "input",
  accepts: (sysPath) => /\/event\d+$/.test(sysPath),
  ignores: (sysPath, { config }) => config?.policy.usesInput === false && USB_HID_PATH.test(sysPath),
  read: readEvdevDevice,
};

function readEvdevDevice({ sysPath, sysName, properties }: UdevRecord, context: ReadContext): EvdevDevice | null {
  if (properties.ID_INPUT !== "1") return null;
  if (properties.ID_BUS === "usb" && !context.config?.policy.usesUsbInput) return null;
  const input = dirname(sysPath);
  const name = requireAttribute(input, "name");
  // Event numbers change between boots. A Bluetooth device's `uniq` is its own address.
  const uniq = readAttribute(input, "uniq");
  const pathTag = properties.ID_PATH_TAG || null;
  const node = `/dev/input/${sysName}`;
  // These two describe the event that brought the record, not the device.
  const { ACTION: _action, SEQNUM: _seqnum, ...lasting } = properties;
  return {
    kind: "evdev",
    id: deviceId("evdev", sysPath),
    unit: `evdev-${sysName}`,
    identity: uniq ? `evdev-${name}:${uniq}` : `evdev-${name}`,
    socket: pathTag ?? (readAttribute(input, "phys") || null),
    label: `${name} at ${node}`,
    sysPath,
    sysName,
    node,
    name,
    serial: uniq || undefined,
    pathTag,
    properties: lasting,
  };
}
