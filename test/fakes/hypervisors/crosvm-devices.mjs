// The devices of the scripted crosvm. They behave as those of crosvm f1e797a68d did in test/hypervisors, quirks included.
// With `settings.fork` they follow the source of Ghaf's fork, which has not been run.
// A USB device's node is a file that holds "VENDOR PRODUCT USB_VERSION".
import { closeSync, fstatSync, openSync, readlinkSync, readSync, writeFileSync } from "node:fs";

const EIO = { Err: 5 };
const EINVAL = { Err: 22 };

export class UsbController {
  ports = new Map();
  attaches = 0;
  failed = false;
  /** Replies that came too late for their command. Each later command gets the oldest. */
  #lateReplies = [];

  request(command, fd, settings) {
    if (settings.builtWithoutUsb) return { Err: 19 };
    if (this.failed || process.argv.includes("--no-usb")) return EIO;
    const [[name, operands]] = Object.entries(command);
    this.#lateReplies.push({ UsbResponse: this[name](operands, fd, settings) });
    return settings.slow === name ? EIO : this.#lateReplies.shift();
  }

  /** The guest's driver resets the controller when it starts, which fails for good if a port is filled. */
  guestStarts() {
    if (this.ports.size > 0) this.failed = true;
  }

  noticeUnplugs() {
    for (const [port, { fd }] of this.ports) if (fstatSync(fd).nlink === 0) this.free(port);
  }

  free(port) {
    if (this.ports.has(port)) closeSync(this.ports.get(port).fd);
    return this.ports.delete(port);
  }

  AttachDevice(_operands, fd, { guestDown }) {
    this.attaches++;
    const bytes = Buffer.alloc(64);
    const [vendor, product, version] = bytes.toString("utf8", 0, readSync(fd, bytes, 0, 64, 0)).split(" ");
    const first = version === "3" ? 9 : 1;
    const port = Array.from({ length: 8 }, (_, n) => first + n).find((each) => !this.ports.has(each));
    if (version === undefined || port === undefined) {
      closeSync(fd);
      return version === undefined ? "NoSuchDevice" : "NoAvailablePort";
    }
    // The port is filled before the guest is told, and stays filled when that fails.
    const ids = { vendor_id: Number.parseInt(vendor, 16), product_id: Number.parseInt(product, 16) };
    this.ports.set(port, { fd, ids, node: readlinkSync(`/proc/self/fd/${fd}`) });
    return guestDown ? "NoAvailablePort" : { Ok: { port } };
  }

  DetachDevice({ port }, _fd, { guestDown }) {
    return this.free(port) && !guestDown ? { Ok: { port } } : "NoSuchDevice";
  }

  ListDevice({ ports }) {
    const empty = { port: 0, vendor_id: 0, product_id: 0 };
    return { Devices: ports.map((port) => (this.ports.has(port) ? { port, ...this.ports.get(port).ids } : empty)) };
  }
}

/** `settings.cards` gives the group's node and the sysfs folder for each card's path. */
export class PciBus {
  /** The paths of the cards that crosvm has open, and of those that the guest sees. */
  held = new Set();
  seen = new Set();
  groups = new Map();
  #removable = [];
  #hotplugged = false;

  constructor(vfioOptions, settings) {
    for (const option of vfioOptions) {
      const [path] = option.split(",");
      if (option.includes("removable=true")) this.#removable.push(path);
      this.#open(path, settings);
      this.seen.add(path);
    }
  }

  add(path, settings) {
    if (this.held.has(path)) throw new Error(`crosvm panics, since the guest address of ${path} is taken`);
    // The fork waits for the guest before it opens the card.
    if (settings.cannotOpenCards || (settings.fork && settings.guestDown)) return EINVAL;
    this.#open(path, settings);
    if (settings.guestDown) return EINVAL;
    if (this.#removable.includes(path)) {
      if (settings.guestStuck) return EINVAL;
      const slot = this.#slotOf(path, settings);
      if (slot.every((member) => this.held.has(member))) for (const member of slot) this.seen.add(member);
      return "Ok";
    }
    // The guest takes a second add for a press of the eject button.
    if (this.#hotplugged) this.seen.clear();
    else if (path.endsWith(":01:00.0")) this.seen.add(path);
    this.#hotplugged = true;
    return "Ok";
  }

  remove(path, settings) {
    if (!this.held.has(path)) return EINVAL;
    if (!this.#removable.includes(path)) return "Ok";
    if (settings.guestStuck) return EINVAL;
    for (const member of this.#slotOf(path, settings)) {
      this.held.delete(member);
      this.seen.delete(member);
      writeFileSync(`${settings.cards[member].sysPath}/enable`, "0");
    }
    return "Ok";
  }

  #slotOf(path, { cards }) {
    return this.#removable.filter((other) => cards[other].group === cards[path].group);
  }

  #open(path, settings) {
    const { group, sysPath } = settings.cards[path];
    if (!this.groups.has(group)) this.groups.set(group, openSync(group, "w"));
    writeFileSync(`${sysPath}/enable`, "1");
    this.held.add(path);
  }
}
