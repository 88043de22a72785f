// Takes the place of libusbredirhost in a relay. It sends the name of its node, and then all that it gets.
import { readlinkSync } from "node:fs";
import { Socket } from "node:net";
import { socketPair } from "../../../src/linux/sockets/socket.ts";
import { openVmSocket } from "../../../src/remote/relay/vm-socket.ts";

export function openUsbHost(fd) {
  const [near, far] = socketPair();
  const device = new Socket({ fd: far });
  device.write(`${readlinkSync(`/proc/self/fd/${fd}`)}\n`);
  device.pipe(device);
  return openVmSocket(near);
}
