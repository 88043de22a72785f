import { Failure, messageOf } from "../../../common/failure.ts";
import type { Device, UsbDevice } from "../../../model/device.ts";
import { type Bus, type Controller, type Domain, readHardware } from "./domain.ts";
import { change, xl } from "./xl.ts";

const HIGH_SPEED = 480;
const NO_GUEST_DRIVER = "the guest has not connected to its paravirtual USB controller; it needs the xen-hcd driver";

interface Port {
  controller: Controller;
  port: number;
  /** The sysfs name for which it is reserved, or "" if it is free. */
  source: string;
}

export const usbBus: Bus<UsbDevice> = {
  sourceOf: (device) => device.sysName,

  async entries(domain) {
    const { controllers } = await domain.hardware();
    const used = portsOf(controllers).filter(({ source }) => source !== "");
    return used.map(({ controller, port, source }) => ({
      handle: handleOf(controller, port, source),
      source,
      caveat: controller.connected ? undefined : NO_GUEST_DRIVER,
      pending: !controller.connected,
      fastest: controller.version === 2 ? HIGH_SPEED : undefined,
      async remove({ dead, placed }) {
        try {
          // Bare numbers: xl reads the "controller=N" of its manual as 0.
          if (!dead) return await xl("usbdev-detach", domain.id, controller.id, port);
        } catch (error) {
          // This one means that the device was unplugged a moment ago.
          if (!messageOf(error).includes("Unknown device at controller")) throw error;
        }
        await freePort(domain, controller, port, placed);
      },
    }));
  },

  async plan(domain, device, { guestPorts }) {
    const { hvm, controllers } = await domain.hardware();
    const existing = freePortsFor(device, controllers);
    const free = existing.length > 0 ? existing : await addController(domain, hvm, device);
    const [chosen] = guestPorts.preferred(device, free, placeOf) as [Port];
    const { controller, port } = chosen;
    // No padding: xl reads a leading zero as octal.
    const place = [`hostbus=${device.bus}`, `hostaddr=${device.devnum}`, `controller=${controller.id}`, `port=${port}`];
    return {
      handle: handleOf(controller, port, device.sysName),
      async attach() {
        await xl("usbdev-attach", domain.id, ...place);
        guestPorts.note(device, placeOf(chosen));
      },
    };
  },
};

function handleOf(controller: Controller, port: number, sysName: string): string {
  return `usb ${controller.id}/${port} ${sysName}`;
}

function portsOf(controllers: readonly Controller[]): Port[] {
  return controllers.flatMap((controller) =>
    controller.ports.map((source, index) => ({ controller, port: index + 1, source })),
  );
}

function placeOf({ controller, port }: Port): string {
  return `${controller.id}/${port}`;
}

/** On the controllers of the highest USB version that have a free port and suit the device's speed. */
function freePortsFor(device: UsbDevice, controllers: readonly Controller[]): Port[] {
  const usable = portsOf(controllers).filter(({ controller, source }) => !source && suits(controller, device.speed));
  const best = Math.max(...usable.map(({ controller }) => controller.version));
  return usable.filter(({ controller }) => controller.version === best);
}

/** xl does not check this, and lists a device that QEMU has dropped for its speed. */
function suits({ type, version }: Controller, speed: number): boolean {
  if (version === 1) return speed < HIGH_SPEED;
  // An emulated EHCI has no companions for slower devices.
  return type === "devicemodel" && version === 2 ? speed === HIGH_SPEED : true;
}

/** `usbdev-attach` would add one by itself, but for an HVM domain only to xenstore and not to QEMU. */
async function addController(domain: Domain, hvm: boolean, device: UsbDevice): Promise<Port[]> {
  const options = hvm ? ["type=devicemodel", "version=3", "ports=15"] : ["type=auto", "version=2", "ports=8"];
  await xl("usbctrl-attach", domain.id, ...options);
  const free = freePortsFor(device, (await readHardware(domain.id)).controllers);
  if (free.length > 0) return free;
  throw new Failure("vm_refused", "xl usbctrl-attach succeeded, but the domain has no new USB controller");
}

/**
 * Does what `usbdev-detach` refuses to do for an unplugged device. Until then the port belongs to whatever is plugged
 * into that socket next, and no domain at all can be given a USB device.
 */
async function freePort(domain: Domain, controller: Controller, port: number, placed?: Device): Promise<void> {
  if (controller.type === "devicemodel" && placed?.kind === "usb") {
    await xl("qemu-monitor-command", domain.id, `device_del xenusb-${placed.bus}-${placed.devnum}`);
  }
  await change("xenstore-write", [`${controller.path}/port/${port}`, ""]);
}
