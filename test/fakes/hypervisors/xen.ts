// Stands in for xl and the xenstore tools, with the words and the quirks of Xen 4.20.

/** As C's strtoul with base 0. */
const cNumber = (text) => Number.parseInt(text, text.startsWith("0") ? 8 : 10);
const settings = (words) => Object.fromEntries(words.map((word) => word.split("=")));
const pciBackend = (id) => `/local/domain/0/backend/pci/${id}/0`;
const VDEVS = { xvde: 51776, xvdf: 51792, xvdg: 51808, xvdq: 268439552 };

export class ScriptedXen {
  domains = [];
  /** The USB devices in sysfs. */
  plugged = [];
  commands = [];
  listeners = new Set();
  frozen = false;
  /** "busy" or "error" when the hot-plug script refuses disks. */
  scriptRefusal = null;
  #ids = 0;

  create(name, options = {}) {
    const id = ++this.#ids;
    const uuid = `00000000-0000-4000-8000-${String(id).padStart(12, "0")}`;
    const defaults = {
      uuid,
      type: "pv",
      state: "-b----",
      seconds: "4.2",
      built: true,
      deviceModel: true,
      pcifront: true,
    };
    // `diskBackends` has, by vdev, what differs from a working disk that dom0's kernel serves.
    const devices = { controllers: [], disks: new Map(), diskBackends: new Map(), cards: [], qemu: [] };
    const domain = { ...defaults, ...devices, ...options, name, id };
    this.domains.push(domain);
    this.fire("@introduceDomain");
    return domain;
  }

  destroy(domain) {
    this.domains = this.domains.filter((other) => other !== domain);
    this.fire("@releaseDomain");
  }

  /** xl gives the successor the UUID and every hot-plugged device. */
  reboot(domain) {
    this.destroy(domain);
    return this.create(domain.name, domain);
  }

  addController(domain, type, version, ports) {
    const controller = { type, version, state: 4, ports: Array(ports).fill("") };
    domain.controllers.push(controller);
    return controller;
  }

  fire(path) {
    for (const listener of this.listeners) listener.line(path);
  }

  follow = (_program, _args, _log, listener) => {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  };

  run = async (program, args) => {
    this.commands.push([program, ...args].join(" "));
    if (this.frozen) return { exitCode: null, timedOut: true, stdout: "", stderr: "" };
    try {
      const stdout = program === "xl" ? this.#xl(...args) : this.#xenstore(program, args);
      return { exitCode: 0, timedOut: false, stdout: typeof stdout === "string" ? stdout : "", stderr: "" };
    } catch (error) {
      const stderr = `libxl: error: libxl_usb.c:1:somewhere: Domain 1:${error.message}\n`;
      return { exitCode: 1, timedOut: false, stdout: "", stderr };
    }
  };

  #xl(command, ...args) {
    if (command === "list" && args[0] === "-v") return this.#table();
    const [qualifier, ...words] = args.filter((word) => !word.startsWith("-"));
    const domain = this.domains.find(({ id }) => String(id) === qualifier);
    if (!domain) throw new Error(`${qualifier} is an invalid domain identifier`);
    if (command.endsWith("tach") && domain.ignores) return "";
    const forced = args.some((word) => word === "--force" || word === "-f");
    switch (command) {
      case "list":
        return domain.built ? `[{ "domid": ${domain.id} }]` : "[]";
      case "usbctrl-attach": {
        const { type, version, ports } = settings(words);
        if (!domain.deviceModel) throw new Error("device model required but not running");
        return this.addController(domain, type === "auto" ? "qusb" : type, Number(version), Number(ports));
      }
      case "usbdev-attach":
        return this.#attachUsb(domain, settings(words));
      case "usbdev-detach":
        return this.#detachUsb(domain, ...words.map((word) => Number.parseInt(word, 10) || 0));
      case "qemu-monitor-command":
        domain.qemu = domain.qemu.filter((id) => words[0] !== `device_del ${id}`);
        return "";
      case "block-attach":
        return this.#attachDisk(domain, settings(words));
      case "block-detach":
        if (domain.mounted && !forced) throw new Error("timed out\nlibxl_device_disk_safe_remove failed.");
        domain.diskBackends.delete(Number(words[0]));
        return domain.disks.delete(Number(words[0]));
      case "pci-list":
        return domain.cards.map((address, n) => `${n ? "" : "Vdev Device\n"}0${n}.0 ${address}\n`).join("");
      case "pci-attach":
        return domain.cards.push(words[0]);
      case "pci-detach":
        if (domain.type === "pv" && !domain.pcifront) return "";
        return domain.cards.splice(domain.cards.indexOf(words[0]), 1);
      default:
        throw new Error("command not implemented");
    }
  }

  #table() {
    const dom0 = { name: "Domain-0", id: 0, state: "r-----", seconds: "99.0", uuid: "0".repeat(36) };
    const rows = [dom0, ...this.domains].map(
      ({ name, id, state, seconds, uuid }) =>
        `${name.padEnd(40)} ${String(id).padStart(5)}   192     1     ${state}  ${seconds.padStart(8)} ${uuid}        -\n`,
    );
    return `Name    ID   Mem VCPUs\tState\tTime(s)   UUID    Reason-Code\tSecurity Label\n${rows.join("")}`;
  }

  #at(sysName) {
    return this.plugged.find((device) => device.sysName === sysName);
  }

  /** A disk that the hot-plug script refuses stays in xenstore. */
  #attachDisk(domain, { vdev, target }) {
    if (domain.disks.has(VDEVS[vdev])) throw new Error("device already exists in xenstore");
    domain.disks.set(VDEVS[vdev], target);
    if (!this.scriptRefusal) return;
    domain.diskBackends.set(VDEVS[vdev], { "hotplug-status": this.scriptRefusal, state: 2 });
    throw new Error(`script: Device ${target} is mounted in a guest domain`);
  }

  #attachUsb(domain, { hostbus, hostaddr, controller, port }) {
    const device = this.plugged.find(({ bus, devnum }) => bus === cNumber(hostbus) && devnum === cNumber(hostaddr));
    if (!device) throw new Error("USB device is not assignable.");
    const reserved = this.domains.flatMap((each) => each.controllers.flatMap(({ ports }) => ports)).filter(Boolean);
    if (!reserved.every((name) => this.#at(name))) throw new Error("cannot determine if device is assigned");
    if (reserved.includes(device.sysName)) throw new Error("USB device already attached to a domain");
    const { type, ports } = domain.controllers[controller];
    if (ports[port - 1] !== "") throw new Error("The controller port isn't available");
    ports[port - 1] = device.sysName;
    if (type === "devicemodel") domain.qemu.push(`xenusb-${device.bus}-${device.devnum}`);
  }

  #detachUsb(domain, controller, port) {
    const device = this.#at(domain.controllers[controller]?.ports[port - 1]);
    if (!device) throw new Error(`Unknown device at controller ${controller} port ${port}.`);
    domain.controllers[controller].ports[port - 1] = "";
    domain.qemu = domain.qemu.filter((id) => id !== `xenusb-${device.bus}-${device.devnum}`);
  }

  #xenstore(program, args) {
    const keys = this.domains.flatMap((domain) => keysOf(domain));
    if (program === "xenstore-write") return keys.find(([path]) => path === args[0])[2](args[1]);
    if (program === "xenstore-rm") return this.domains.find(({ id }) => args.includes(pciBackend(id))).cards.splice(0);
    const below = (root) => {
      const found = keys.filter(([path]) => path.startsWith(`${root}/`));
      if (found.length === 0) throw new Error(`xs_directory (${root}): No such file or directory`);
      return found.map(([path, value]) => `${path} = "${value}"\n`);
    };
    return args.slice(1).flatMap(below).join("");
  }
}

/** Each is a path, its value and, for a port, a way to write it. */
function keysOf({ id, type, controllers, disks, diskBackends, cards, pcifront }) {
  const controllerKeys = controllers.flatMap((controller, n) => {
    const folder = `/libxl/${id}/device/vusb/${n}`;
    const backend = controller.type === "devicemodel" ? folder : `/local/domain/0/backend/qusb/${id}/${n}`;
    return [
      [folder, ""],
      [`${folder}/type`, controller.type],
      [`${folder}/backend`, backend],
      [`${backend}/state`, controller.state],
      [`${backend}/usb-ver`, controller.version],
      [`${backend}/num-ports`, controller.ports.length],
      ...controller.ports.map((name, index) => [
        `${backend}/port/${index + 1}`,
        name,
        (value) => controller.ports.splice(index, 1, value),
      ]),
    ];
  });
  const diskKeys = [...disks].flatMap(([vdev, path]) => {
    const { server = "0/backend/vbd", ...keys } = diskBackends.get(vdev) ?? {};
    const [folder, backend] = [`/libxl/${id}/device/vbd/${vdev}`, `/local/domain/${server}/${id}/${vdev}`];
    const values = Object.entries({ "hotplug-status": "connected", online: 1, state: 4, ...keys });
    return [
      [folder, ""],
      [`${folder}/params`, path],
      [`${folder}/backend`, backend],
      ...values.map(([key, value]) => [`${backend}/${key}`, value]),
    ];
  });
  const cardKeys = cards.length > 0 ? [[`${pciBackend(id)}/state`, type === "pv" && pcifront ? 4 : 3]] : [];
  return [[`/libxl/${id}/type`, type], ...controllerKeys, ...diskKeys, ...cardKeys];
}
