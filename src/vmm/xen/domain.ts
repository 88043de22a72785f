import { Failure } from "../../common/failure.ts";
import { query, readStore } from "./xl.ts";

const ROW = /^(.*?) +(\d+) +\d+ +\d+ +(\S{6}) +([\d.]+) ([\da-f-]{36}) /gm;
const XENBUS_CONNECTED = "4";

export interface Domain {
  /** Commands get this, since xl would read a name as a number or an option if it could. */
  id: number;
  /** Unlike the id, it survives a reboot, as hot-plugged devices do. */
  uuid: string;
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

export interface Hardware {
  hvm: boolean;
  controllers: Controller[];
  /** `vdev` is Xen's number for a name such as xvdb. */
  disks: { vdev: number; path: string }[];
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
  return { id: Number(id), uuid };
}

/** A domain is announced before it has its devices. Its config is stored last. */
async function isBuilt(id: string): Promise<boolean> {
  return (await query("xl", ["list", "-l", id], "vm_not_ready")).includes('"domid"');
}

/** From xenstore, because `xl usb-list` shows the port of an unplugged device as free and `block-list` has no paths. */
export async function readHardware({ id }: Domain): Promise<Hardware> {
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
  const served = places.filter(({ path }) => path.startsWith("/local/domain/0/"));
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
    disks: folders("vbd").map(([vdev, folder]) => ({ vdev, path: store.get(`${folder}/params`) ?? "" })),
  };
}
