// Plays udevd to the real libudev, and prints what arrives. It must run in a network namespace of its own.
import { networkInterfaces } from "node:os";
import { HostEvents } from "../../src/devices/host-events.ts";
import { libcFunction } from "../../src/linux/libc.ts";
import { sendMessage } from "../../src/linux/sockets/fd-passing.ts";
import { memoryLog } from "../fakes/memory.ts";

if (Object.keys(networkInterfaces()).length > 0) throw new Error("Run this under unshare --net");

const [AF_NETLINK, SOCK_RAW, NETLINK_KOBJECT_UEVENT, UDEVD_GROUP] = [16, 3, 15, 2];
const socket = libcFunction("int socket(int, int, int)")(AF_NETLINK, SOCK_RAW, NETLINK_KOBJECT_UEVENT);
const address = Buffer.from(Uint32Array.of(AF_NETLINK, 0, UDEVD_GROUP).buffer);

const events = new HostEvents([{ subsystem: "usb", devtype: "usb_device" }], memoryLog());
let received = 0;
let losses = 0;
let last = null;
let wake = () => {};
events.deliverTo({
  event(record) {
    received++;
    last = record;
  },
  drained(lost) {
    if (lost) losses++;
    wake();
  },
  mountsChanged() {},
});

function send(serial, padding = "") {
  const properties = ["ACTION=add", "DEVPATH=/devices/usb1/1-1", "SUBSYSTEM=usb", "DEVTYPE=usb_device", "SEQNUM=1"];
  const fields = ["add@/devices/usb1/1-1", ...properties, `ID_SERIAL_SHORT=${serial}`, `PADDING=${padding}`, ""];
  try {
    sendMessage(socket, Buffer.from(fields.join("\0")), [], address);
  } catch (error) {
    // The copy for the group goes out either way.
    if (error.code !== "ECONNREFUSED") throw error;
  }
}

async function until(condition) {
  while (!condition()) await new Promise((resolve) => (wake = resolve));
}

async function residentAfter(count) {
  for (const goal = received + count; received < goal; ) {
    const batch = received + 20;
    for (let index = 0; index < 20; index++) send(index, "x".repeat(2000));
    await until(() => received === batch);
    if (received % 1000 < 20) gc();
  }
  return process.memoryUsage.rss();
}

send("first");
await until(() => received === 1);
const first = last;

const before = await residentAfter(10_000);
const growth = (await residentAfter(20_000)) - before;

// More than the largest receive buffer holds.
for (let index = 0; index < 70_000; index++) send(index, "x".repeat(2000));
await until(() => losses > 0);
const resend = setInterval(() => send("after"), 10);
await until(() => last.properties.ID_SERIAL_SHORT === "after");
clearInterval(resend);

events.close();
console.log(JSON.stringify({ first, growth, losses }));
