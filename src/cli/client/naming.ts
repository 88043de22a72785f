// How a command line names devices.
import type { Naming } from "../../api/actions/select.ts";
import type { DeviceKind } from "../../model/device.ts";
import { type Command, type Flag, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";

const ID = { name: "HEX" };
const DEVNODE: Flag = {
  name: "devnode",
  summary: "The device's node under /dev",
  value: { name: "PATH", source: "file" },
};
const VID: Flag = { name: "vid", summary: "The vendor id", value: ID };

export const TAG: Flag = {
  name: "tag",
  summary: "Every device whose rule has this tag",
  value: { name: "TAG", source: "tag" },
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

/** `fields` makes the request's fields of them. */
export function naming(
  kind: DeviceKind,
  byTag: boolean,
): [Command["operand"], Flag[], fields: (values: Values) => Naming] {
  const ways = byTag ? [...NAMING_FLAGS[kind], [TAG]] : NAMING_FLAGS[kind];
  const fields = (values: Values): Naming => {
    const given = ways.some((flags) => flags.every(({ name }) => values[name]));
    const flagWays = ways.map((flags) => flags.map(({ name }) => `--${name}`).join(" and ")).join(" or ");
    if (!given && !values.operand) {
      throw new Error(`You must specify either ${flagWays}, or a device such as ${EXAMPLES[kind]}`);
    }
    if (given && values.operand) throw new Error(`Name the device either as ${values.operand} or by options, not both`);
    const { operand: device, devnode: device_node, address, tag, vid, pid, did } = values;
    const [bus, port] = [values.bus, values.port].map((text) => (text === undefined ? undefined : Number(text)));
    return { device, device_node, address, bus, port, tag, vid, pid, did };
  };
  return [{ name: "DEVICE", summary: `The device, such as ${EXAMPLES[kind]}`, source: kind }, ways.flat(), fields];
}
