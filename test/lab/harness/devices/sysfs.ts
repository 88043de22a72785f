import type { Agent } from "../agent/client.ts";
import { waitFor } from "../wait.ts";

/** A USB device as the lab's kernel sees it. */
export interface UsbDevice {
  /** Such as `1-2.4`. */
  sysName: string;
  sysPath: string;
  /** Such as `/dev/bus/usb/001/002`. */
  node: string;
  busnum: number;
  devnum: number;
  /** The drivers bound to its interfaces; `usbfs` while a QEMU holds it. */
  drivers(): Promise<string[]>;
  /** Waits for the disk that the host's storage driver makes of it, such as `/dev/sda`. */
  blockNode(): Promise<string>;
  /** Returns once the kernel has removed it. */
  unplug(): Promise<void>;
}

const usbDevices = "/sys/bus/usb/devices";

/** Waits until udev has finished with a device that will get one of these names. */
export async function waitForUsb(agent: Agent, names: string[], remove: () => Promise<unknown>): Promise<UsbDevice> {
  const found = await waitFor(`USB device ${names.join(" or ")}`, async () => {
    for (const sysName of names) {
      const uevent = await agent.attribute(`${usbDevices}/${sysName}/uevent`);
      const field = (key: string) => uevent?.match(new RegExp(`^${key}=(.*)`, "m"))?.[1];
      if (uevent && (await inUdev(agent, `c189:${field("MINOR")}`))) {
        return {
          sysName,
          node: `/dev/${field("DEVNAME")}`,
          busnum: Number(field("BUSNUM")),
          devnum: Number(field("DEVNUM")),
        };
      }
    }
    return undefined;
  });
  const sysPath = `${usbDevices}/${found.sysName}`;
  return {
    ...found,
    sysPath,
    async drivers() {
      const interfaces = (await agent.list(sysPath)).filter((name) => name.startsWith(`${found.sysName}:`));
      const drivers = await Promise.all(interfaces.map((name) => agent.linkName(`${sysPath}/${name}/driver`)));
      return drivers.filter((name) => name !== undefined);
    },
    blockNode: () => waitForDisk(agent, `${sysPath}/*/host*/target*/*/block/*`),
    async unplug() {
      await remove();
      await waitForRemoval(agent, sysPath);
    },
  };
}

export async function inUdev(agent: Agent, id: string): Promise<boolean> {
  const record = await agent.attribute(`/run/udev/data/${id}`);
  return record !== undefined && !record.includes("ID_PROCESSING=1");
}

export function waitForDisk(agent: Agent, glob: string): Promise<string> {
  return waitFor(`a disk at ${glob}`, async () => {
    const sysPath = await agent.run(`echo ${glob}`);
    const number = await agent.attribute(`${sysPath}/dev`);
    const ready = number && (await inUdev(agent, `b${number}`));
    return ready && `/dev/${sysPath.split("/").pop()}`;
  });
}

export async function waitForRemoval(agent: Agent, sysPath: string) {
  await waitFor(`${sysPath} to go`, async () => !(await agent.exists(sysPath)));
}
