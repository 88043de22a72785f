// The VM behind ScriptedQemu. Its wording follows QEMU 7.2.
import { closeSync, readFileSync, readlinkSync } from "node:fs";

export class QmpError extends Error {
  constructor(message, errorClass = "GenericError") {
    super(message);
    this.errorClass = errorClass;
  }
}

export function refuse(message, errorClass) {
  throw new QmpError(message, errorClass);
}

const pathOf = (id) => `/machine/peripheral/${id}`;

export class ScriptedMachine {
  /** By id: the properties of `device_add`, and `source`, the host's file or address behind it. */
  devices = new Map();
  fdsets = new Map();
  blockNodes = new Map();
  status = "running";
  /** False for a guest that ignores requests to give up a PCI device. */
  guestCooperates = true;
  #emit;

  /** `controllers` are like `{ driver: "qemu-xhci", id: "xhci", p2: 4, p3: 4 }`, and so are `devices`. */
  constructor(
    { controllers = [{ driver: "qemu-xhci", id: "xhci", p2: 4, p3: 4 }], rootPorts = 2, devices = [] },
    emit,
  ) {
    this.controllers = controllers;
    this.rootPorts = Array.from({ length: rootPorts }, (_, n) => ({ driver: "pcie-root-port", id: `rp${n}` }));
    this.#emit = emit;
    for (const device of devices) this.devices.set(device.id, { attached: true, ...device });
  }

  /** The host's file or address behind each device. */
  holds() {
    return [...this.devices.values()].map(({ source }) => source);
  }

  remove(id) {
    this.devices.delete(id);
    this.#emit("DEVICE_DELETED", { device: id, path: pathOf(id) });
  }

  close() {
    for (const { fd } of this.fdsets.values()) closeSync(fd);
    this.fdsets.clear();
    this.devices.clear();
  }

  execute(command, args, fd) {
    const run =
      this.#commands[command] ?? (() => refuse(`The command ${command} has not been found`, "CommandNotFound"));
    return run(args, fd);
  }

  #commands = {
    qmp_capabilities: () => {},
    "query-status": () => ({ status: this.status }),
    "human-monitor-command": () => this.#tree(),
    "qom-list": ({ path }) => [
      { name: "type", type: "string" },
      ...(path.endsWith("-anon") ? [] : this.#all()).map(({ id, driver }) => ({ name: id, type: `child<${driver}>` })),
    ],
    "qom-get": ({ path, property }) => {
      const device = this.#all().find(({ id }) => pathOf(id) === path);
      if (!device) refuse(`Device '${path}' not found`, "DeviceNotFound");
      const properties = { type: device.driver, [`${device.id}.0`]: `${path}/${device.id}.0`, ...device };
      return properties[property] ?? refuse(`Property '${property}' not found`);
    },
    "add-fd": (args, fd) => {
      if (fd === undefined) refuse("No file descriptor supplied via SCM_RIGHTS");
      this.fdsets.set(args["fdset-id"], { fd, opaque: args.opaque });
      return { "fdset-id": args["fdset-id"], fd };
    },
    "remove-fd": (args) => {
      closeSync((this.fdsets.get(args["fdset-id"]) ?? refuse("File descriptor not found")).fd);
      this.fdsets.delete(args["fdset-id"]);
    },
    "query-fdsets": () => [...this.fdsets].map(([id, fd]) => ({ "fdset-id": id, fds: [fd] })),
    "blockdev-add": (args) =>
      void this.blockNodes.set(args["node-name"], { ...args, ...this.#open(args.file.filename) }),
    "blockdev-del": ({ "node-name": name }) => {
      if (this.#all().some(({ drive }) => drive === name)) refuse(`Node ${name} is in use`);
      if (!this.blockNodes.delete(name)) refuse(`Failed to find node with node-name='${name}'`);
    },
    "query-named-block-nodes": () => [...this.blockNodes.keys()].map((name) => ({ "node-name": name })),
    "query-block": () =>
      this.#all()
        .filter(({ driver }) => driver === "virtio-blk-pci")
        .map(({ id, source }) => ({ qdev: `${pathOf(id)}/virtio-backend`, inserted: { file: source } })),
    device_add: (args) => {
      if (this.devices.has(args.id)) refuse(`Duplicate device ID '${args.id}'`);
      const source = args.driver === "usb-host" ? this.#plugUsb(args) : this.#plugPci(args);
      this.devices.set(args.id, { ...args, source, attached: true });
    },
    device_del: ({ id }) => {
      const device = this.devices.get(id) ?? refuse(`Device '${id}' not found`, "DeviceNotFound");
      if (device.driver === "usb-host") return this.remove(id);
      if (!device.bus) refuse("Bus 'pcie.0' does not support hotplugging");
      if (this.guestCooperates) return void setImmediate(() => this.remove(id));
      if (device.leaving) refuse(`Device ${id} is already in the process of unplug`);
      device.leaving = true;
    },
  };

  #all() {
    return [...this.controllers, ...this.rootPorts, ...this.devices.values()];
  }

  #on(bus) {
    return [...this.devices.values()].filter((device) => device.bus === bus);
  }

  #open(path) {
    if (!path.startsWith("/dev/fdset/")) return { source: path };
    const { fd } = this.fdsets.get(Number(path.split("/").pop())) ?? refuse(`failed to open ${path}: No such file`);
    const flags = Number.parseInt(readFileSync(`/proc/self/fdinfo/${fd}`, "utf8").match(/flags:\s+(\d+)/)[1], 8);
    return { source: readlinkSync(`/proc/self/fd/${fd}`), writable: (flags & 3) !== 0 };
  }

  #plugUsb({ bus, port, hostdevice, hostbus, hostaddr }) {
    if (port && this.#on(bus).some((device) => device.port === port)) {
      refuse(`usb port ${port} (bus ${bus}) not found (in use?)`);
    }
    return hostdevice ? this.#open(hostdevice).source : `${hostbus}:${hostaddr}`;
  }

  #plugPci({ bus, host, evdev, drive }) {
    if (!bus) refuse("Bus 'pcie.0' does not support hotplugging");
    if (this.#on(bus).length > 0) refuse("PCI: slot 0 function 0 already occupied by another device");
    return host ?? evdev ?? this.blockNodes.get(drive).source;
  }

  #tree() {
    const indent = (lines) => lines.map((line) => `  ${line}`);
    const bus = (name, type, devices) => [`bus: ${name}`, ...indent([`type ${type}`, ...devices.flat()])];
    const dev = ({ driver, id }, details = []) => [`dev: ${driver}, id "${id}"`, ...indent(details)];
    const usb = (device) => dev(device, [`addr 0.0, port ${device.port}, speed 480, name USB Device, attached`]);
    const controllers = this.controllers.map((one) =>
      dev(one, bus(`${one.id}.0`, "usb-bus", this.#on(`${one.id}.0`).map(usb))),
    );
    const ports = this.rootPorts.map((one) =>
      dev(
        one,
        bus(
          one.id,
          "PCIE",
          this.#on(one.id).map((card) => dev(card)),
        ),
      ),
    );
    const host = dev({ driver: "q35-pcihost", id: "" }, bus("pcie.0", "PCIE", [...ports, ...controllers]));
    return bus("main-system-bus", "System", [host]).join("\r\n");
  }
}
