import { expect, onTestFinished } from "vitest";
import { openBackend as openRealBackend } from "../../../src/vmm/registry.ts";
import { removeFiles, scratchFolder, withFiles } from "../../fakes/device-files.ts";
import { pciDevice, usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";
import type { Hypervisor, Rig } from "./suite.ts";

const FACTS = {
  usb: (slot) => usbDevice({ sysName: `1-${slot + 1}` }),
  pci: (slot) => pciDevice({ address: `0000:0${slot + 1}:00.0`, iommuGroup: slot + 1 }),
};
const SELECTORS = { usb: { vendorId: "046d", productId: "c31c" }, pci: { vendorId: "8086", deviceId: "100e" } };

export interface ScriptedHypervisor extends Hypervisor<object> {
  /** For a peer that must know what the host has. Called before the daemon is told. */
  plugged?(device): void;
  unplugged?(device): void;
}

/** The real broker and back end in this process, on a made-up host. Pass `openBackend` to shorten timeouts. */
export async function worldRig(hypervisor: ScriptedHypervisor, openBackend = openRealBackend): Promise<Rig> {
  const { kind = "usb", addressOf = (device) => device.node ?? device.address } = hypervisor;
  const root = scratchFolder();
  let attempted = [];

  const openSpiedBackend = async (context) => {
    const backend = await openBackend(context);
    const attach = backend.attach.bind(backend);
    backend.attach = (device, options) => {
      attempted.push(device.id);
      return attach(device, options);
    };
    return backend;
  };
  await hypervisor.start();
  onTestFinished(async () => void (await hypervisor.stop()));
  const config = {
    vms: [hypervisor.config],
    general: hypervisor.general ?? {},
    [`${kind}Passthrough`]: [{ targetVm: "vm", allow: [SELECTORS[kind]] }],
  };
  const world = await createWorld(config, { openBackend: openSpiedBackend, attachConnected: true });
  onTestFinished(async () => void (await world.close()));
  const vmState = async () => world.control.vms()[0].state;
  await expect.poll(vmState).toBe("running");

  return {
    hypervisor,
    vmState,
    async plug(slot) {
      const device = withFiles(FACTS[kind](slot), root);
      hypervisor.plugged?.(device);
      world.plug(device);
      return {
        address: addressOf(device),
        vm: async () => world.control.devices().find((view) => view.device.id === device.id)?.vm ?? null,
        attempts: () => attempted.filter((id) => id === device.id).length,
        request: (action) => world.control[action](device.id, null),
        async unplug() {
          removeFiles(device);
          hypervisor.unplugged?.(device);
          world.unplug(device);
        },
      };
    },
    async restartDaemon(meanwhile) {
      world.close();
      await meanwhile();
      attempted = [];
      await world.start();
    },
  };
}
