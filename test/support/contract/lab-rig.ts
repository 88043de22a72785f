import { basename } from "node:path";
import { expect, onTestFinished } from "vitest";
import type { Daemon, Lab } from "../../lab/harness/index.ts";
import type { Hypervisor, Rig } from "./suite.ts";

const SELECTORS = {
  usb: { vendorId: "0627", productId: "0001" },
  pci: { vendorId: "8086", deviceId: "100e" },
  block: { serial: "twin" },
};
/** The daemon runs it before each attach, and logs what it prints. */
const HOOK = "/etc/vhotplug/announce";

/**
 * The real daemon in a lab from `useLab({ shared: true })`, with emulated keyboards, network cards or sticks.
 * Gives the function that opens the rig; the daemon and the VM start in the first case and serve them all.
 */
export function labRig(lab: Lab, hypervisor: Hypervisor<object>): () => Promise<Rig> {
  const { kind = "usb", addressOf = (device) => device.node ?? device.address } = hypervisor;
  const config = () => ({
    vms: [hypervisor.config],
    general: { api: { transports: ["unix"] }, ...hypervisor.general },
    [`${kind}Passthrough`]: [{ targetVm: "vm", hook: HOOK, allow: [SELECTORS[kind]] }],
  });
  const status = () => lab.api({ action: "status" });
  const vmState = async () => (await status()).vms[0].state;
  const plugged = new Set();
  let daemon: Daemon;

  async function plugDevice(slot) {
    if (kind === "pci") return lab.plugNic(slot);
    // The serial is the same, or QEMU would make one up from the port.
    const place = { port: slot + 1, serial: "twin" };
    if (kind === "usb") return lab.plugUsb("kbd", place);
    const stick = await lab.plugUsb("storage", { ...place, image: lab.createDisk() });
    const node = await stick.blockNode();
    return { node, sysName: basename(node), unplug: () => stick.unplug() };
  }

  async function plug(slot) {
    const device = await plugDevice(slot);
    const selector = kind === "pci" ? { address: device.address } : { device_node: device.node };
    const sysName = device.sysName ?? device.address;
    plugged.add(device);
    return {
      address: addressOf(device),
      vm: async () => (await status()).devices.find(({ sys_name }) => sys_name === sysName)?.vm ?? null,
      attempts: () => daemon.log().split(`${HOOK} add: ${sysName}\n`).length - 1,
      async request(action) {
        expect(await lab.api({ action: `${kind}_${action}`, ...selector })).toMatchObject({ result: "ok" });
      },
      async unplug() {
        plugged.delete(device);
        await device.unplug();
      },
    };
  }

  async function unplugAll() {
    for (const device of plugged) await device.unplug();
    plugged.clear();
  }

  return async () => {
    if (!daemon) {
      await hypervisor.start();
      await lab.writeFile(HOOK, "#!/bin/sh\necho $VHOTPLUG_SYS_NAME\n", 0o755);
      daemon = await lab.startDaemon({ config: config() });
    }
    onTestFinished(unplugAll, 120_000);
    await expect.poll(vmState).toBe("running");
    await expect.poll(() => hypervisor.holds()).toEqual([]);
    return {
      hypervisor,
      plug,
      vmState,
      async restartDaemon(meanwhile) {
        await daemon.kill9();
        try {
          await meanwhile();
        } finally {
          daemon = await lab.startDaemon();
        }
      },
    };
  };
}
