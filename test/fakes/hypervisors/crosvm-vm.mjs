// Stands in for `crosvm run -s SOCKET`. It serves the control socket, and the scripted crosvm program on two FIFOs.
import { closeSync, existsSync, openSync, rmSync, writeSync } from "node:fs";
import { createRequire } from "node:module";
import { Socket } from "node:net";
import { createInterface } from "node:readline";
import { PciBus, UsbController } from "./crosvm-devices.mjs";

const koffi = createRequire(import.meta.url)("koffi");
const libc = koffi.load(null);
const accept = libc.func("int accept(int, void *, void *)");
const recvmsg = libc.func("long recvmsg(int, void *, int)");
const send = libc.func("long send(int, const char *, size_t, int)");
const MSG_NOSIGNAL = 0x4000;
const ERRORS = { 5: "Input/output error", 19: "No such device", 22: "Invalid argument" };

const argv = process.argv.flatMap((word) => word.split(/(?<=^--vfio)=/));
const socketPath = argv[argv.indexOf("-s") + 1];
const replies = openSync(`${socketPath}.replies`, "r+");
let settings = JSON.parse(process.env.SCRIPT);
let usb = new UsbController();
let pci = new PciBus(
  argv.filter((_word, n) => argv[n - 1] === "--vfio"),
  settings,
);
let programCalls = [];

/** Undefined for a request that it cannot parse. */
function respond(request, fd) {
  if (!settings.keepsUnplugged) usb.noticeUnplugs();
  if (request === "ListVfioDevices") return settings.fork && { VfioDevicePaths: [...pci.held] };
  if (request.UsbCommand) return usb.request(request.UsbCommand, fd, settings);
  const { add, device } = request.HotPlugVfioCommand;
  return add ? pci.add(device.path, settings) : pci.remove(device.path, settings);
}

function serve(connection) {
  const [data, control] = [Buffer.alloc(4096), Buffer.alloc(24)];
  const vector = BigUint64Array.of(koffi.address(data), 4096n);
  const header = BigUint64Array.of(0n, 0n, koffi.address(vector), 1n, koffi.address(control), 24n, 0n);
  const length = recvmsg(connection, header, 0);
  if (length > 0 && !settings.otherMessages) {
    const text = data.toString("utf8", 0, length);
    const response = respond(JSON.parse(text), control.readInt32LE(16));
    const reply = JSON.stringify(settings.garbles && text.includes(settings.garbles) ? { Unknown: 1 } : response);
    if (reply) send(connection, reply, reply.length, MSG_NOSIGNAL);
  }
  closeSync(connection);
}

function listen() {
  const fd = libc.func("int socket(int, int, int)")(1, 5, 0);
  const address = Buffer.concat([Buffer.of(1, 0), Buffer.from(socketPath)]);
  rmSync(socketPath, { force: true });
  libc.func("int bind(int, void *, int)")(fd, address, address.length);
  libc.func("int listen(int, int)")(fd, 4096);
  globalThis.listener = koffi.node.poll(fd, { readable: true }, () => {
    try {
      serve(accept(fd, null, null));
    } catch (error) {
      console.error(error.message);
      process.exit(101);
    }
  });
}

const unexpected = ({ Err }) => `unexpected response: error: ${ERRORS[Err]} (os error ${Err})`;

function usbOutput(command, fd) {
  const response = respond({ UsbCommand: command }, fd);
  if (response.Err) return [1, `error ${unexpected(response)}`];
  const result = response.UsbResponse;
  if (typeof result === "string") return [0, result.replace(/\B[A-Z]/g, "_$&").toLowerCase()];
  if (result.Ok) return [0, `ok ${result.Ok.port}`];
  const hex = (id) => id.toString(16).padStart(4, "0");
  const used = result.Devices.filter(({ port }) => port !== 0);
  return [0, `devices${used.map((each) => ` ${each.port} ${hex(each.vendor_id)} ${hex(each.product_id)}`).join("")}`];
}

function vfioOutput(path, add) {
  const response = respond({ HotPlugVfioCommand: { add, device: { path } } });
  return response === "Ok" ? [0, ""] : [1, unexpected(response)];
}

const programCommands = {
  "usb attach"(ids, node) {
    if (!/^\w+:\w+:\w+:\w+$/.test(ids)) return [35, ""];
    if (!existsSync(node)) return [1, `error failed to open device ${node}: No such file or directory (os error 2)`];
    return usbOutput({ AttachDevice: {} }, openSync(node));
  },
  "usb detach": (port) => usbOutput({ DetachDevice: { port: Number(port) } }),
  "usb list": () => usbOutput({ ListDevice: { ports: Array.from({ length: 16 }, (_, n) => n) } }),
  "vfio add": (path) => vfioOutput(path, true),
  "vfio remove": (path) => vfioOutput(path, false),
  "vfio list": () => (settings.fork ? [0, ["devices", ...pci.held].join(" ")] : [35, ""]),
};

function runProgram(line) {
  const [pid, ...words] = line.split(" ");
  programCalls.push(words.join(" "));
  const [group, action, ...args] = words.filter((word) => word !== "--no-syslog");
  writeSync(replies, `${pid} ${(settings.output ?? programCommands[`${group} ${action}`](...args)).join(" ")}\n`);
}

createInterface(new Socket({ fd: openSync(`${socketPath}.requests`, "r+"), writable: false })).on("line", runProgram);
listen();

process.on("disconnect", () => process.exit());
process.on("message", ({ anew, ...changes }) => {
  if (anew) {
    for (const port of usb.ports.keys()) usb.free(port);
    for (const fd of pci.groups.values()) closeSync(fd);
    [usb, pci, programCalls] = [new UsbController(), new PciBus([]), []];
  }
  if (settings.guestDown && changes.guestDown === false) usb.guestStarts();
  settings = anew ? changes : { ...settings, ...changes };
  if (!settings.keepsUnplugged) usb.noticeUnplugs();
  const ports = Object.fromEntries([...usb.ports].map(([port, { node }]) => [port, node]));
  process.send({ ports, attaches: usb.attaches, held: [...pci.held], seen: [...pci.seen], programCalls });
});
process.send("listening");
