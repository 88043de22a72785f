// Shell steps that add one function to the configfs gadget in the current folder.
import { printBytes } from "../shell.ts";

/**
 * A working function by name, or a bare interface by its `class:subclass:protocol`, such as
 * `0e:01:00`. `08:06:50/08:06:62` is one interface with two alternate settings.
 */
export type GadgetInterface =
  "keyboard" | "mouse" | "storage" | "serial" | "ethernet" | `${string}:${string}:${string}`;

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");

// Eight modifier bits, a reserved byte and six key codes.
const keyboardReport = hex(
  "0501 0906 a101 0507 19e0 29e7 1500 2501 7501 9508 8102 7508 9501 8101 1900 2965 2565 9506 8100 c0",
);
// Eight buttons, then relative X and Y.
const mouseReport = hex(
  "0501 0902 a101 0509 1901 2908 1500 2501 7501 9508 8102 0501 0930 0931 1581 257f 7508 9502 8106 c0",
);

// For full, high and super speed. udev overlooks an interface that no further descriptor follows.
const bulkEndpoints = [
  [hex("0705 8102 4000 00")],
  [hex("0705 8102 0002 00")],
  [hex("0705 8102 0004 00"), hex("0630 0000 0000")],
];

export function addFunction(kind: GadgetInterface, name: string, scratch: string): string {
  const add = (driver: string, setUp = (_dir: string) => "") => {
    const dir = `functions/${driver}.${name}`;
    return `mkdir ${dir}\n${setUp(dir)}\nln -s ${dir} configs/c.1`;
  };
  const hid = (protocol: number, length: number, report: Buffer) =>
    add(
      "hid",
      (dir) => `
      echo 1 > ${dir}/subclass
      echo ${protocol} > ${dir}/protocol
      echo ${length} > ${dir}/report_length
      ${printBytes(report)} > ${dir}/report_desc`,
    );
  const file = `${scratch}/${name}`;
  switch (kind) {
    case "keyboard":
      return hid(1, 8, keyboardReport);
    case "mouse":
      return hid(2, 3, mouseReport);
    case "storage":
      return add(
        "mass_storage",
        (dir) => `
        truncate -s 16M ${file}.img
        echo ${file}.img > ${dir}/lun.0/file`,
      );
    case "serial":
      return add("acm");
    case "ethernet":
      return add("ecm");
    default:
      // FunctionFS takes any descriptors, and keeps them while its ep0 is open.
      return add(
        "ffs",
        () => `
        mount --mkdir -t functionfs ${name} ${file}.ffs
        {
          ${printBytes(descriptors(kind))} >&3
          ${printBytes(littleEndian(2, 16, 0, 0))} >&3
          sleep infinity >/dev/null 2>&1 &
          echo $! > ${file}.pid
        } 3<>${file}.ffs/ep0`,
      );
  }
}

/** The header of linux/usb/functionfs.h, then the same interface for each of three speeds. */
function descriptors(classes: string): Buffer {
  const triples = classes.split("/");
  const settings = triples.map((triple, alternate) => {
    const endpoints = alternate === triples.length - 1 ? 1 : 0;
    return Buffer.from([9, 4, 0, alternate, endpoints, ...hex(triple.replaceAll(":", "")), 0]);
  });
  const speeds = bulkEndpoints.map((endpoint) => [...settings, ...endpoint]);
  const body = Buffer.concat(speeds.flat());
  const [magic, allSpeeds, headerSize] = [3, 0b111, 24];
  const header = littleEndian(magic, headerSize + body.length, allSpeeds, ...speeds.map((list) => list.length));
  return Buffer.concat([header, body]);
}

function littleEndian(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}
