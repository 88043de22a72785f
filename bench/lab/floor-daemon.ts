// The least that a daemon could do: no rules, checks, journal or log, only the commands that hand QEMU a descriptor.
// What this takes is spent in QEMU, udev and the kernel, and no tuning of vhotplug can win it back.

import { closeSync, openSync, readdirSync, readFileSync, readSync } from "node:fs";
import { watchReadable } from "../../src/linux/poll.ts";
import { sendMessage } from "../../src/linux/sockets/fd-passing.ts";
import { AF_UNIX, connect, SOCK_STREAM, socket, unixAddress } from "../../src/linux/sockets/socket.ts";
import { Udev } from "../../src/linux/udev.ts";
import type { BenchConfig } from "./rig.ts";

const USB_DEVICES = "/sys/bus/usb/devices";

const config: BenchConfig = JSON.parse(readFileSync(process.argv[process.argv.indexOf("-c") + 1] as string, "utf8"));
const replies = Buffer.alloc(1 << 16);
let lastSet = 0;

function socketFor(sysName: string): string | undefined {
  const rootPort = Number.parseInt(sysName.split("-")[1] ?? "", 10);
  const rule = config.usbPassthrough.find(({ allow }) => allow.some(({ port }) => port === rootPort));
  return config.vms.find(({ name }) => name === rule?.targetVm)?.socket;
}

function send(qmp: number, execute: string, args?: object, fds: number[] = []): void {
  sendMessage(qmp, Buffer.from(JSON.stringify({ execute, arguments: args })), fds);
}

function dial(path: string): number {
  const qmp = socket(AF_UNIX, SOCK_STREAM, 0);
  const address = unixAddress(path);
  connect(qmp, address, address.length);
  send(qmp, "qmp_capabilities");
  return qmp;
}

function add(qmp: number, sysName: string, node: string): void {
  const fd = openSync(node, "r+");
  send(qmp, "add-fd", { "fdset-id": ++lastSet }, [fd]);
  send(qmp, "device_add", { driver: "usb-host", id: `u${sysName}`, hostdevice: `/dev/fdset/${lastSet}` });
  closeSync(fd);
}

function hangUp(qmp: number): void {
  send(qmp, "query-name");
  for (let text = ""; !text.includes('"name"'); ) text += replies.toString("latin1", 0, readSync(qmp, replies));
  closeSync(qmp);
}

const connections = new Map<string, number>();
for (const sysName of readdirSync(USB_DEVICES).filter((name) => /^1-[\d.]+$/.test(name))) {
  const path = socketFor(sysName);
  const uevent = readFileSync(`${USB_DEVICES}/${sysName}/uevent`, "utf8");
  const isHub = uevent.includes("TYPE=9/");
  if (!path || isHub) continue;
  const qmp = connections.get(path) ?? dial(path);
  connections.set(path, qmp);
  add(qmp, sysName, `/dev/${uevent.match(/DEVNAME=(.*)/)?.[1]}`);
}
for (const qmp of connections.values()) hangUp(qmp);

const monitor = new Udev([{ subsystem: "usb", devtype: "usb_device", properties: ["DEVNAME"] }]).monitor();
watchReadable(monitor.fd, () => {
  const event = monitor.receive();
  if (event === null || event === "lost") return;
  const { ACTION, DEVNAME = "" } = event.properties;
  const path = socketFor(event.sysName);
  if (!path || (ACTION !== "add" && ACTION !== "remove")) return;
  const qmp = dial(path);
  if (ACTION === "add") add(qmp, event.sysName, DEVNAME);
  else send(qmp, "device_del", { id: `u${event.sysName}` });
  hangUp(qmp);
});
console.log("Waiting for new devices");
