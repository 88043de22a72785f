// Stands in for `crosvm run -s SOCKET`, quirks included, after crosvm f1e797a68d: usb_hub.rs, device_provider.rs,
// add_hotplug_device and remove_hotplug_device. A device node is a file that holds "VENDOR PRODUCT USB_VERSION".
import { closeSync, existsSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import { createRequire } from "node:module";
import { Socket } from "node:net";
import { createInterface } from "node:readline";

const socketPath = process.argv[process.argv.indexOf("-s") + 1];
let settings = JSON.parse(process.env.SCRIPT);
const replies = openSync(`${socketPath}.replies`, "r+");
const ports = new Map();
const cards = new Map();
const EINVAL = [1, "unexpected response: error: Invalid argument (os error 22)"];

function listen() {
  const libc = createRequire(import.meta.url)("koffi").load(null);
  const fd = libc.func("int socket(int, int, int)")(1, 5, 0);
  const address = Buffer.concat([Buffer.of(1, 0), Buffer.from(socketPath)]);
  rmSync(socketPath, { force: true });
  libc.func("int bind(int, void *, int)")(fd, address, address.length);
  libc.func("int listen(int, int)")(fd, 4096);
}

function free(port) {
  if (!ports.has(port)) return false;
  closeSync(ports.get(port).fd);
  return ports.delete(port);
}

function noticeUnplugs() {
  if (settings.keepsUnplugged) return;
  for (const [port, { node }] of ports) if (!existsSync(node)) free(port);
}

const commands = {
  "usb attach"(ids, node) {
    if (!/^\w+:\w+:\w+:\w+$/.test(ids)) return [35, ""];
    if (!existsSync(node)) return [1, `error failed to open device ${node}: No such file or directory (os error 2)`];
    const [vendor, product, version] = readFileSync(node, "utf8").split(" ");
    if (version === undefined) return [0, "no_such_device"];
    const first = version === "3" ? 9 : 1;
    const port = Array.from({ length: 8 }, (_, n) => first + n).find((each) => !ports.has(each));
    if (port === undefined) return [0, "no_available_port"];
    // The port is filled before the guest is told, and stays filled when that fails.
    ports.set(port, { node, vendor, product, fd: openSync(node) });
    return [0, settings.guestDown ? "no_available_port" : `ok ${port}`];
  },
  "usb detach": (port) => [0, free(Number(port)) && !settings.guestDown ? `ok ${port}` : "no_such_device"],
  "usb list"() {
    const listed = [...ports].filter(([port]) => port < 16).sort(([a], [b]) => a - b);
    return [0, `devices${listed.map(([port, { vendor, product }]) => ` ${port} ${vendor} ${product}`).join("")}`];
  },
  "vfio add"(path) {
    if (settings.noSlot) return EINVAL;
    // The card is opened before the guest is told, and stays open when that fails.
    cards.set(path, openSync(settings.groups[path], "w"));
    return settings.guestDown ? EINVAL : [0, ""];
  },
  "vfio remove"(path) {
    if (!cards.has(path)) return EINVAL;
    if (settings.letsGo) {
      closeSync(cards.get(path));
      cards.delete(path);
    }
    return [0, ""];
  },
};

function answer(line) {
  const [pid, group, action, ...args] = line.split(" ");
  noticeUnplugs();
  const noController = [1, "error unexpected response: error: No such device (os error 19)"];
  const reply = settings.answer ?? (group === "usb" && settings.noUsb && noController);
  const result = reply || commands[`${group} ${action}`](...args);
  writeSync(replies, `${pid} ${(action === settings.losesAnswerTo ? [1, "error socket failed"] : result).join(" ")}\n`);
}

createInterface(new Socket({ fd: openSync(`${socketPath}.requests`, "r+"), writable: false })).on("line", answer);
listen();

process.on("disconnect", () => process.exit());
process.on("message", ({ anew, ...changes }) => {
  if (anew) {
    for (const port of ports.keys()) free(port);
    for (const fd of cards.values()) closeSync(fd);
    cards.clear();
  }
  settings = anew ? changes : { ...settings, ...changes };
  noticeUnplugs();
  const nodes = Object.fromEntries([...ports].map(([port, { node }]) => [port, node]));
  process.send({ ports: nodes, cards: [...cards.keys()] });
});
process.send("listening");
