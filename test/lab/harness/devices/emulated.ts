// Devices that the outer QEMU emulates and hot-plugs into the lab.
import { randomBytes } from "node:crypto";
import { mkdirSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Agent } from "../agent/client.ts";
import { pciPorts, usbPorts } from "../image/hardware.ts";
import type { Json } from "../lines.ts";
import type { Qmp } from "../qmp.ts";
import { waitFor } from "../wait.ts";
import { inUdev, type UsbDevice, waitForDisk, waitForRemoval, waitForUsb } from "./sysfs.ts";

export type UsbKind = "kbd" | "mouse" | "tablet" | "storage" | "hub";

export interface UsbOptions {
  /** A root port from 1 to 15, or a path through hubs such as `2.4`. The first free one by default. */
  port?: string | number;
  serial?: string;
  /** For storage: a raw image on this machine. A blank one by default. */
  image?: string;
  /** More QEMU properties, such as `{ usb_version: 1 }` for a full-speed keyboard. */
  properties?: object;
}

export interface PciFunction {
  /** `e1000` by default, or `virtio-blk-pci` with an image. */
  driver?: string;
  image?: string;
  properties?: object;
}

export interface PciDevice {
  /** Such as `0000:01:00.0`. */
  address: string;
  sysPath: string;
  iommuGroup: string | undefined;
  driver(): Promise<string | undefined>;
  blockNode(): Promise<string>;
  /** Removes the whole card, with all its functions. */
  unplug(): Promise<void>;
}

const prefix = "plug-";

export class EmulatedDevices {
  #agent: Agent;
  #qmp: Qmp;
  #diskDir: string;
  #takenPorts = new Set<string>();

  constructor(agent: Agent, qmp: Qmp, dir: string) {
    this.#agent = agent;
    this.#qmp = qmp;
    this.#diskDir = join(dir, "disks");
  }

  createDisk(sizeMiB = 16): string {
    const path = join(this.#diskDir, newId());
    mkdirSync(this.#diskDir, { recursive: true });
    writeFileSync(path, "");
    truncateSync(path, sizeMiB * 2 ** 20);
    return path;
  }

  async plugUsb(kind: UsbKind, options: UsbOptions): Promise<UsbDevice> {
    const port = String(options.port ?? this.#freePort("", 1, usbPorts));
    this.#takenPorts.add(port);
    const id = await this.#add(
      { driver: `usb-${kind}`, bus: "xhci.0", port, serial: options.serial },
      kind === "storage" ? (options.image ?? this.createDisk()) : undefined,
      options.properties,
    );
    // Bus 1 is the controller's USB 2 half, and bus 2 its USB 3 half.
    return waitForUsb(this.#agent, [`1-${port}`, `2-${port}`], async () => {
      await this.#qmp.execute("device_del", { id });
      this.#takenPorts.delete(port);
    });
  }

  async plugCard(functions: PciFunction[], slot?: number) {
    const bus = slot === undefined ? this.#freePort("rp", 0, pciPorts) : `rp${slot}`;
    this.#takenPorts.add(bus);
    let id = "";
    // The kernel scans the slot when function 0 arrives, so that goes in last.
    for (const [n, spec] of [...functions.entries()].reverse()) {
      const driver = spec.driver ?? (spec.image ? "virtio-blk-pci" : "e1000");
      const multifunction = functions.length > 1;
      id = await this.#add({ driver, bus, addr: `0.${n}`, multifunction, romfile: "" }, spec.image, spec.properties);
    }
    const card = `0000:0${Number(bus.slice(2)) + 1}:00`;
    const unplug = async () => {
      await this.#qmp.execute("device_del", { id });
      await waitForRemoval(this.#agent, `/sys/bus/pci/devices/${card}.0`);
      await this.#waitUntilGone((other) => other === id);
      this.#takenPorts.delete(bus);
    };
    return Promise.all(functions.map((_, n) => this.#waitForPci(`${card}.${n}`, unplug)));
  }

  async unplugAll(): Promise<void> {
    const isOurs = (id: string) => id.startsWith(prefix);
    for (const { id } of await this.#qmp.peripherals()) {
      // Some go with their hub or their card before their own turn.
      if (isOurs(id)) await this.#qmp.execute("device_del", { id }).catch(() => {});
    }
    await this.#waitUntilGone(isOurs);
    await waitFor("QEMU to release the disks", async () => {
      const nodes: Json[] = await this.#qmp.execute("query-named-block-nodes");
      const names = nodes.map((node) => node["node-name"]).filter(isOurs);
      for (const name of names) {
        await this.#qmp.execute("blockdev-del", { "node-name": name }).catch(() => {});
      }
      return names.length === 0;
    });
    this.#takenPorts.clear();
    rmSync(this.#diskDir, { recursive: true, force: true });
  }

  async #add(device: object, image?: string, properties?: object) {
    const id = newId();
    if (image) {
      await this.#qmp.execute("blockdev-add", {
        driver: "file",
        "node-name": id,
        filename: image,
        locking: "off",
        cache: { "no-flush": true },
      });
    }
    const drive = image && id;
    await this.#qmp.execute("device_add", { ...device, id, drive, ...properties });
    return id;
  }

  #freePort(name: string, first: number, count: number): string {
    const ports = Array.from({ length: count }, (_, n) => `${name}${first + n}`);
    const port = ports.find((port) => !this.#takenPorts.has(port));
    if (!port) throw new Error(`All ${count} of the lab's ports are taken`);
    return port;
  }

  async #waitForPci(address: string, unplug: () => Promise<void>): Promise<PciDevice> {
    const agent = this.#agent;
    const sysPath = `/sys/bus/pci/devices/${address}`;
    await waitFor(`PCI device ${address}`, () => inUdev(agent, `+pci:${address}`));
    return {
      address,
      sysPath,
      iommuGroup: await agent.linkName(`${sysPath}/iommu_group`),
      driver: () => agent.linkName(`${sysPath}/driver`),
      blockNode: () => waitForDisk(agent, `${sysPath}/virtio*/block/*`),
      unplug,
    };
  }

  async #waitUntilGone(matches: (id: string) => boolean): Promise<void> {
    await waitFor("the lab to let go of unplugged devices", async () =>
      (await this.#qmp.peripherals()).every(({ id }) => !matches(id)),
    );
  }
}

function newId(): string {
  return `${prefix}${randomBytes(4).toString("hex")}`;
}
