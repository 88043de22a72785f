// The kernel's own announcements of new devices, which come before udev's. libudev can read them too, but it would
// wake the daemon for every event of every device, such as each change of a battery.

import { closeSync, readSync } from "node:fs";
import { SOL_SOCKET } from "./fd-passing.ts";
import { addressOf, CLOEXEC } from "./libc.ts";
import { type FdWatch, watchReadable } from "./poll.ts";
import { bind, SOCK_DGRAM, SOCK_NONBLOCK, setsockopt, socket } from "./socket.ts";
import { recordOf, type UdevRecord } from "./udev.ts";

const AF_NETLINK = 16;
const NETLINK_KOBJECT_UEVENT = 15;
const SO_ATTACH_FILTER = 26;
const KERNEL_GROUP = 1;
const MAX_EVENT_BYTES = 4096;
const EVENTS_PER_TURN = 64;

/** A classic BPF program that passes the events that begin with "add@". Each pair is one `struct sock_filter`. */
const ONLY_ADDITIONS = Uint32Array.of(
  ...[0x20, 0], // Load the first four bytes.
  ...[0x15 | (1 << 24), 0x61646440], // Skip one instruction unless they are "add@".
  ...[0x06, MAX_EVENT_BYTES], // Pass the event.
  ...[0x06, 0], // Drop it.
);

/** Calls `added` for each new device of a type, such as `usb_device`. Events can be lost, so they are only hints. */
export function watchKernelAdditions(devtype: string, added: (record: UdevRecord) => void): FdWatch {
  const fd = socket(AF_NETLINK, SOCK_DGRAM | CLOEXEC | SOCK_NONBLOCK, NETLINK_KOBJECT_UEVENT);
  try {
    const program = BigUint64Array.of(BigInt(ONLY_ADDITIONS.length / 2), addressOf(ONLY_ADDITIONS));
    setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, program, program.byteLength);
    const address = Uint32Array.of(AF_NETLINK, 0, KERNEL_GROUP);
    bind(fd, address, address.byteLength);
  } catch (error) {
    closeSync(fd);
    throw error;
  }
  const buffer = Buffer.alloc(MAX_EVENT_BYTES);
  const receive = (): string | null => {
    try {
      return buffer.toString("utf8", 0, readSync(fd, buffer));
    } catch {
      return null;
    }
  };
  const watch = watchReadable(fd, () => {
    for (let count = 0; count < EVENTS_PER_TURN; count++) {
      const event = receive();
      if (event === null) return;
      if (event.includes(`\0DEVTYPE=${devtype}\0`)) added(recordOf(propertiesIn(event)));
    }
  });
  return {
    close() {
      watch.close();
      closeSync(fd);
    },
  };
}

function propertiesIn(event: string): Record<string, string> {
  return Object.fromEntries([...event.matchAll(/\0(\w+)=([^\0]*)/g)].map(([, name, value]) => [name, value]));
}
