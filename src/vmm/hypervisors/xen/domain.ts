import { Failure } from "../../../common/failure.ts";
import type { Device } from "../../../model/device.ts";
import type { Attachment, AttachOptions } from "../../backend.ts";
import { mistakeInCase } from "../../shared/address.ts";
import type { GuestPorts } from "../../shared/guest-ports.ts";
import { query, readStore } from "./xl.ts";

const ROW = /^(.*?) +(\d+) +\d+ +\d+ +(\S{6}) +([\d.]+) ([\da-f-]{36}) /gm;
export const XENBUS_CONNECTED = "4";
const XENBUS_CLOSED = "6";
const DOM0 = "/local/domain/0/";

export interface Domain {
  /** Commands get this, since xl would read a name as a number or an option if it could. */
  id: number;
  /** Unlike the id, it survives a reboot, as hot-plugged devices do. */
  uuid: string;
  /** Its guest has ended or is rebooting. xl is taking it apart, unless its config says to preserve it. */
  shutDown: boolean;
  /** Read at most once. `afresh` gives a domain that reads it again. */
  hardware(): Promise<Hardware>;
}

export interface Controller {
  id: number;
  /** `devicemodel` is emulated; `pv` and `qusb` are paravirtual. */
  type: string;
  version: number;
  /** Its folder in xenstore. */
  path: string;
  /** False while no guest driver uses a paravirtual controller. */
  connected: boolean;
  /** The sysfs name for which each port is reserved, or "" for a free one. Port 1 is first. */
  ports: string[];
}

export interface Disk {
  /** Xen's number for a name such as xvdb. */
  vdev: number;
  /** Its folder in xenstore. */
  backend: string;
  /** Null when another domain serves it, whose /dev/sdb is not ours. */
  path: string | null;
  writable: boolean;
}

interface Hardware {
  hvm: boolean;
  controllers: Controller[];
  disks: Disk[];
}

/** Null when it does not run. */
export async function findDomain(name: string): Promise<Domain | null> {
  const rows = [...(await query("xl", ["list", "-v"])).matchAll(ROW)];
  if (rows.length === 0) throw new Failure("vm_unresponsive", "xl list shows no domain, not even dom0");
  const row = rows.find(([, rowName, , state]) => rowName === name && !state?.endsWith("d"));
  if (!row) return null;
  const [, , id = "", state = "", cpuSeconds, uuid = ""] = row;
  if (id === "0") throw new Failure("unsupported", `${name} is dom0, which has the devices already`);
  if (state.includes("p") && Number(cpuSeconds) === 0 && !(await isBuilt(id))) {
    throw new Failure("vm_not_ready", `Xen domain ${name} is still being created`);
  }
  return afresh({ id: Number(id), uuid, shutDown: state.includes("s") });
}

export function afresh(domain: Omit<Domain, "hardware">): Domain {
  let hardware: Promise<Hardware> | undefined;
  return { ...domain, hardware: () => (hardware ??= readHardware(domain.id)) };
}

/** Xen knows only the domains that run, so a name that is missing need not be wrong. */
export async function mistakeInName(name: string): Promise<string | null> {
  const names = [...(await query("xl", ["list", "-v"])).matchAll(ROW)].map(([, rowName = ""]) => rowName);
  return mistakeInCase("Xen", name, names);
}

/** A domain is announced before it has its devices. Its config is stored last. */
async function isBuilt(id: string): Promise<boolean> {
  return (await query("xl", ["list", "-l", id], "vm_not_ready")).includes('"domid"');
}

/** From xenstore, because `xl usb-list` shows the port of an unplugged device as free and `block-list` has no paths. */
export async function readHardware(id: number): Promise<Hardware> {
  const root = `/libxl/${id}`;
  const store = await readStore([root]);
  const folders = (kind: string): [number, string][] =>
    [...store.keys()].flatMap((path) => {
      const number = new RegExp(`^${root}/device/${kind}/(\\d+)$`).exec(path)?.[1];
      return number === undefined ? [] : [[Number(number), path]];
    });

  const places = folders("vusb").map(([number, folder]) => {
    const type = store.get(`${folder}/type`) ?? "";
    return { id: number, type, path: type === "devicemodel" ? folder : (store.get(`${folder}/backend`) ?? folder) };
  });
  // xl takes no USB device for a controller that another domain serves.
  const served = places.filter(({ path }) => path.startsWith(DOM0));
  for (const [path, value] of await readStore(served.map(({ path }) => path))) store.set(path, value);

  return {
    hvm: store.get(`${root}/type`) === "hvm",
    controllers: places
      .filter((place) => place.type === "devicemodel" || served.includes(place))
      .map((place) => ({
        ...place,
        version: Number(store.get(`${place.path}/usb-ver`)),
        connected: place.type === "devicemodel" || store.get(`${place.path}/state`) === XENBUS_CONNECTED,
        ports: Array.from(
          { length: Number(store.get(`${place.path}/num-ports`)) },
          (_, index) => store.get(`${place.path}/port/${index + 1}`) ?? "",
        ),
      })),
    disks: folders("vbd").map(([vdev, folder]) => {
      const backend = store.get(`${folder}/backend`) ?? "";
      // QEMU's back end has the format in front, as in aio:/dev/sdb.
      const path = (store.get(`${folder}/params`) ?? "").replace(/^\w+:/, "");
      const writable = store.get(`${folder}/mode`) === "w";
      return { vdev, backend, writable, path: /^\/local\/domain\/[1-9]/.test(backend) ? null : path };
    }),
  };
}

/**
 * The disks that xl lists although the guest cannot use them. It leaves one behind when its hot-plug script refuses
 * it, and when the guest closes it after `block-detach` has given up.
 */
export async function defunctDisks(disks: readonly Disk[]): Promise<Disk[]> {
  const served = disks.filter(({ backend }) => backend.startsWith(`${DOM0}backend/vbd/`));
  // A disk that is being removed has no folder. When in doubt, the guest has it.
  const store = await readStore(served.map(({ backend }) => backend)).catch(() => new Map<string, string>());
  return served.filter(({ backend }) => {
    const [script, online, state] = ["hotplug-status", "online", "state"].map((key) => store.get(`${backend}/${key}`));
    return script === "busy" || script === "error" || (online === "0" && state === XENBUS_CLOSED);
  });
}

/** A host device in a domain. */
export interface Entry extends Pick<Attachment, "caveat" | "pending" | "writable"> {
  /** Says where it is in the domain and what it is on the host, so that it cannot come to mean another entry. */
  handle: string;
  /** A sysfs name, or a disk's node. */
  source: string;
  /** The link by which we named it, which tells that it is ours even after a host reboot. */
  link?: string;
  /** The highest speed of its USB port, in Mbit/s. */
  fastest?: number;
  /** Xen still lists it, but the guest does not have it. */
  lost?: boolean;
  /** `dead` means that the device was unplugged. `placed` is the device that we put there, if we did. */
  remove(known: { dead: boolean; placed: Device | undefined }): Promise<void>;
}

/** How one kind of device gets into a domain. */
export interface Bus<D extends Device = Device> {
  entries(domain: Domain): Promise<Entry[]>;
  sourceOf(device: D): string;
  /** Finds a place for the device. Nothing is attached yet, so that the handle can be journalled first. */
  plan(
    domain: Domain,
    device: D,
    options: AttachOptions & { vm: string; guestPorts: GuestPorts },
  ): Promise<{ handle: string; attach(): Promise<void> }>;
}
