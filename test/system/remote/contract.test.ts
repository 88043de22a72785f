import { expect } from "vitest";
import { backendContract } from "../../support/contract/suite.ts";
import { pair, startMachine } from "./machines.ts";

backendContract("remote", async () => {
  const attic = await startMachine([], { usbPassthrough: [{ targetVm: "vm", allow: [{ vendorId: "046d" }] }] });
  const server = await startMachine(["vm"]);
  const { vm } = server.vms;
  await pair(attic, server, ["vm"]);
  const vmState = async () => attic.vmView("vm").state;
  await expect.poll(vmState).toBe("running");
  let since = 0;
  return {
    vmState,
    hypervisor: {
      start: () => vm.become("running"),
      stop: () => vm.become("down"),
      freeze: () => vm.become("frozen", { silently: true }),
      thaw: () => vm.become("running", { silently: true }),
      // The answer to a request is about this machine's relay. The other end follows once the network has carried that.
      async holds() {
        const hasFollowed = () =>
          vm.holds().length === attic.relays().length && vm.holds().every((node) => node[0] === "/");
        await expect.poll(hasFollowed).toBe(true);
        return vm.holds();
      },
    },
    async plug(slot) {
      const device = attic.plug({ sysName: `1-${slot + 1}` });
      return {
        address: device.node,
        vm: async () => attic.world.view(device)?.vm ?? null,
        attempts: () =>
          server.world.log.lines.slice(since).filter((line) => line.includes(`gives ${device.label}`)).length,
        request: (action) => attic.world.control[action](device.id, null),
        unplug: async () => attic.unplug(device),
      };
    },
    async restartDaemon(meanwhile) {
      attic.stop();
      await meanwhile();
      since = server.world.log.lines.length;
      await attic.start();
    },
  };
});
