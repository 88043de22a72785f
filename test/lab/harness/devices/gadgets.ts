// USB devices of any identity, made inside the lab with configfs and dummy_hcd.
import type { Agent } from "../agent/client.ts";
import { quote } from "../shell.ts";
import { addFunction, type GadgetInterface } from "./gadget-functions.ts";
import { type UsbDevice, waitForUsb } from "./sysfs.ts";

export interface GadgetOptions {
  /** Four hex digits each. */
  vendorId: string;
  productId: string;
  manufacturer?: string;
  product?: string;
  serial?: string;
  /** The device's own `class:subclass:protocol`. */
  deviceClass?: string;
  /** `high` by default. */
  speed?: "low" | "full" | "high" | "super";
  /** One vendor-specific interface by default. */
  interfaces?: GadgetInterface[];
  /** From 0 to 3, each on a controller of its own. The first free one by default. */
  port?: number;
}

export type Gadget = UsbDevice & { port: number };

const ports = [0, 1, 2, 3];
const configfs = "/sys/kernel/config/usb_gadget";
const scratch = "/run/lab-gadgets";

/** Removes the gadgets on the ports that match a shell pattern, even half-made ones. */
export const removeGadgets = (pattern: string) => `
  for gadget in ${configfs}/${pattern}; do
    [ -d $gadget ] || continue
    echo > $gadget/UDC 2>/dev/null || true
    files=${scratch}/\${gadget##*/}
    rm -f $gadget/configs/c.1/*.*
    for mount in $files/*.ffs; do
      [ -d $mount ] || continue
      read pid < \${mount%.ffs}.pid && kill -9 $pid 2>/dev/null || true
      until ! mountpoint -q $mount || umount $mount 2>/dev/null; do sleep 0.05; done
    done
    rmdir $gadget/functions/* $gadget/configs/* $gadget/strings/* $gadget 2>/dev/null || [ ! -d $gadget ]
    rm -rf $files
  done`;

export class Gadgets {
  #agent: Agent;
  #taken = new Set<number>();

  constructor(agent: Agent) {
    this.#agent = agent;
  }

  async plug(options: GadgetOptions): Promise<Gadget> {
    const port = options.port ?? ports.find((port) => !this.#taken.has(port));
    if (port === undefined) throw new Error("All four gadget ports are taken");
    this.#taken.add(port);
    const controller = await this.#agent.list(`/sys/devices/platform/dummy_hcd.${port}`);
    const names = controller.filter((name) => /^usb\d+$/.test(name)).map((name) => `${name.slice(3)}-1`);
    await this.#agent.run(createScript(port, options));
    const device = await waitForUsb(this.#agent, names, async () => {
      await this.#agent.run(removeGadgets(String(port)));
      this.#taken.delete(port);
    });
    return { ...device, port };
  }
}

function createScript(port: number, options: GadgetOptions): string {
  const { interfaces = ["ff:00:00"], speed = "high" } = options;
  const [base, subclass, protocol] = (options.deviceClass ?? "0:0:0").split(":");
  const strings = {
    manufacturer: options.manufacturer,
    product: options.product,
    serialnumber: options.serial,
  };
  const hasStrings = Object.values(strings).some((text) => text !== undefined);
  const attributes = {
    idVendor: `0x${options.vendorId}`,
    idProduct: `0x${options.productId}`,
    bDeviceClass: `0x${base}`,
    bDeviceSubClass: `0x${subclass}`,
    bDeviceProtocol: `0x${protocol}`,
    max_speed: `${speed}-speed`,
  };
  const write = (dir: string, values: Record<string, string | undefined>) =>
    Object.entries(values).flatMap(([name, value]) => (value ? [`printf %s ${quote(value)} > ${dir}/${name}`] : []));
  const gadget = `${configfs}/${port}`;
  const files = `${scratch}/${port}`;
  return [
    `mkdir -p ${files} ${gadget}/configs/c.1 ${hasStrings ? `${gadget}/strings/0x409` : ""}`,
    `cd ${gadget}`,
    ...write(".", attributes),
    ...write("strings/0x409", strings),
    ...interfaces.map((kind, n) => addFunction(kind, `p${port}f${n}`, files)),
    `echo dummy_udc.${port} > UDC`,
  ].join("\n");
}
