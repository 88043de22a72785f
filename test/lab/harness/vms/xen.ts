import type { Agent } from "../agent/client.ts";
import { fastKernel, guestDir } from "../image/guest.ts";

export interface XenGuestOptions {
  /** More lines of xl.cfg. */
  config?: string[];
  /** An HVM domain with no USB controller and nothing to boot, in place of a PV guest with four `qusb` ports. */
  hvm?: boolean;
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

const hvmConfig = ['type="hvm"', "memory=64", 'vga="none"', "vnc=0"];
const pvConfig = [
  'type="pv"',
  "memory=192",
  `kernel="${guestDir}/vmlinuz"`,
  `ramdisk="${guestDir}/initrd"`,
  `cmdline="${fastKernel} console=hvc0"`,
  'usbctrl=["type=qusb,version=2,ports=4"]',
];

export async function startXenGuest(
  agent: Agent,
  name: string,
  { config = [], hvm = false, paused = false }: XenGuestOptions,
): Promise<XenGuest> {
  const configPath = `/run/lab/${name}.cfg`;
  const lines = [`name="${name}"`, ...(hvm ? hvmConfig : pvConfig), ...config];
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

/** The values that are not empty, of every xenstore key under `root` whose path ends in the pattern. */
export async function storeValues(agent: Agent, root: string, ending: string): Promise<string[]> {
  const { stdout } = await agent.exec(["xenstore-ls", "-f", root]);
  return stdout.match(new RegExp(`(?<=/${ending} = ").+(?=")`, "g")) ?? [];
}
