import { basename } from "node:path";
import koffi, { type LibraryHandle } from "koffi";
import { systemError } from "./libc.ts";
import { setsockopt } from "./sockets/socket.ts";
import { readAttribute, readLinkName } from "./sysfs.ts";

/** A device as udev describes it. */
export interface UdevRecord {
  sysPath: string;
  sysName: string;
  subsystem: string;
  properties: Readonly<Record<string, string>>;
}

/** What systemd asks for. The kernel only uses what is queued. */
const RECEIVE_BUFFER_BYTES = 128 << 20;
const SOL_NETLINK = 270;
const NETLINK_ADD_MEMBERSHIP = 1;
const UDEVD_GROUP = 2;

const PROTOTYPES = {
  open: "void *udev_new()",
  device: "void *udev_device_new_from_syspath(void *, const char *)",
  freeDevice: "void *udev_device_unref(void *)",
  isInitialized: "int udev_device_get_is_initialized(void *)",
  properties: "void *udev_device_get_properties_list_entry(void *)",
  property: "const char *udev_device_get_property_value(void *, const char *)",
  next: "void *udev_list_entry_get_next(void *)",
  name: "const char *udev_list_entry_get_name(void *)",
  monitor: "void *udev_monitor_new_from_netlink(void *, const char *)",
  freeMonitor: "void *udev_monitor_unref(void *)",
  filter: "int udev_monitor_filter_add_match_subsystem_devtype(void *, const char *, const char *)",
  setBuffer: "int udev_monitor_set_receive_buffer_size(void *, int)",
  listen: "int udev_monitor_enable_receiving(void *)",
  fd: "int udev_monitor_get_fd(void *)",
  receive: "void *udev_monitor_receive_device(void *)",
} as const;

type Functions = Record<keyof typeof PROTOTYPES, ReturnType<LibraryHandle["func"]>>;

export interface UdevMonitor {
  /** Readable while `receive` has something. */
  fd: number;
  /** The next event; "lost" where some are missing; null when none is waiting. A removal has only ACTION. */
  receive(): UdevRecord | "lost" | null;
  close(): void;
}

export interface UdevFilter {
  subsystem: string;
  /** The only DEVTYPE worth an event. */
  devtype?: string;
  /** What its records need besides ACTION, if not everything. Copying it all takes longer than reading the device. */
  properties?: readonly string[];
}

/** libudev. The constructor throws when it is not installed. */
export class Udev {
  private readonly call: Functions;
  private readonly context: unknown;

  constructor(private readonly filters: readonly UdevFilter[] = []) {
    const library = koffi.load(process.env.VHOTPLUG_LIBUDEV || "libudev.so.1");
    const functions = Object.entries(PROTOTYPES).map(([name, prototype]) => [name, library.func(prototype)]);
    this.call = Object.fromEntries(functions) as Functions;
    this.context = this.call.open();
  }

  /** Null when the device is gone, or udevd has yet to run its rules on it. */
  lookUp(sysPath: string): UdevRecord | null {
    const device: unknown = this.call.device(this.context, sysPath);
    if (device === null) return null;
    const has = (name: string): boolean => this.call.property(device, name) !== null;
    // udevd need not keep an entry for a device without a node. While it reads one again, the last entry holds.
    const isReady = this.call.isInitialized(device) > 0 || !has("DEVNAME") || has("ID_PROCESSING");
    const record = this.consume(device);
    return isReady ? record : null;
  }

  /** The events that pass the filters are queued from now on. */
  monitor(): UdevMonitor {
    const { call } = this;
    const monitor: unknown = call.monitor(this.context, "udev");
    if (monitor === null) throw systemError("udev_monitor_new_from_netlink", koffi.errno());
    try {
      for (const { subsystem, devtype } of this.filters) call.filter(monitor, subsystem, devtype ?? null);
      call.setBuffer(monitor, RECEIVE_BUFFER_BYTES);
      const result: number = call.listen(monitor);
      if (result < 0) throw systemError("udev_monitor_enable_receiving", -result);
      const fd: number = call.fd(monitor);
      // Where udevd does not run yet, libudev joins no netlink group and would never get an event.
      setsockopt(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, Int32Array.of(UDEVD_GROUP), Int32Array.BYTES_PER_ELEMENT);
      return { fd, receive: () => this.receive(monitor), close: () => void call.freeMonitor(monitor) };
    } catch (error) {
      call.freeMonitor(monitor);
      throw error;
    }
  }

  private receive(monitor: unknown): UdevRecord | "lost" | null {
    const { call } = this;
    const device: unknown = call.receive(monitor);
    if (device === null) return koffi.errno() === koffi.os.errno.ENOBUFS ? "lost" : null;
    return this.consume(device);
  }

  private consume(device: unknown): UdevRecord {
    const get = (name: string): string | null => this.call.property(device, name);
    const subsystem = get("SUBSYSTEM") ?? "";
    const action = get("ACTION");
    const sysPath = `/sys${get("DEVPATH") ?? ""}`;
    const filter = this.filters.find(
      (one) => one.subsystem === subsystem && (one.devtype === undefined || one.devtype === get("DEVTYPE")),
    );
    const properties: Record<string, string> = {};
    for (const name of action === "remove" ? [] : (filter?.properties ?? this.propertyNames(device))) {
      const value = get(name);
      if (value !== null) properties[name] = value;
    }
    if (action !== null) properties.ACTION = action;
    this.call.freeDevice(device);
    return { sysPath, sysName: basename(sysPath), subsystem, properties };
  }

  private propertyNames(device: unknown): string[] {
    const { call } = this;
    const names: string[] = [];
    for (let entry: unknown = call.properties(device); entry !== null; entry = call.next(entry))
      names.push(call.name(entry));
    return names;
  }
}

/** What the kernel alone says about a device, for machines without udev. */
export function kernelRecord(sysPath: string): UdevRecord | null {
  const uevent = readAttribute(sysPath, "uevent");
  if (uevent === null) return null;
  const properties = Object.fromEntries([...uevent.matchAll(/^(\w+)=(.*)$/gm)].map(([, key, value]) => [key, value]));
  return { sysPath, sysName: basename(sysPath), subsystem: readLinkName(sysPath, "subsystem") ?? "", properties };
}
