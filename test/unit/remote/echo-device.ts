// Takes the place of libusbredirhost in a relay. It sends the name of its node, and then all that it gets.
import { readlinkSync } from "node:fs";

export function openUsbHost(fd) {
  const node = readlinkSync(`/proc/self/fd/${fd}`);
  return (wire) => {
    wire.write(`${node}\n`);
    wire.pipe(wire);
  };
}
