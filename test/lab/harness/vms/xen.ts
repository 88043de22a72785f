import type { Agent } from "../agent/client.ts";
import { fastKernel, guestDir } from "../image/guest.ts";

export interface XenGuestOptions {
  /** More lines of xl.cfg. */
  config?: string[];
  /** Whether it gets a four-port USB controller, and with it a device model; true by default. */
  usb?: boolean;
  /** Leaves it paused, which saves the CPU that its boot would take. */
  paused?: boolean;
}

export interface XenGuest {
  name: string;
  configPath: string;
  /** Creates it again after `destroy`. */
  start(): Promise<void>;
  destroy(): Promise<void>;
}

export async function startXenGuest(
  agent: Agent,
  name: string,
  { config = [], usb = true, paused = false }: XenGuestOptions,
): Promise<XenGuest> {
  const configPath = `/run/lab/${name}.cfg`;
  const lines = [
    `name="${name}"`,
    'type="pv"',
    "memory=192",
    `kernel="${guestDir}/vmlinuz"`,
    `ramdisk="${guestDir}/initrd"`,
    `cmdline="${fastKernel} console=hvc0"`,
    ...(usb ? ['usbctrl=["type=qusb,version=2,ports=4"]'] : []),
    ...config,
  ];
  await agent.writeFile(configPath, `${lines.join("\n")}\n`);
  const guest: XenGuest = {
    name,
    configPath,
    async start() {
      await agent.run(["xl", "create", ...(paused ? ["-p"] : []), configPath]);
    },
    async destroy() {
      await agent.run(["xl", "destroy", name]);
    },
  };
  await guest.start();
  return guest;
}
