import { afterAll, expect, test } from "vitest";
import { useLab, type Vm } from "../harness/index.ts";
import { startProxmoxVm, useProxmox, writeVm } from "../proxmox-node.ts";
import { removeServers } from "./servers.ts";

const STATE = "file:/run/lab/state";

const lab = useLab({ shared: true });
useProxmox(lab);
afterAll(() => removeServers(lab));

async function slotOf(vm: Vm) {
  const get = (property: string) => vm.qmp("qom-get", { path: "/machine/peripheral/usbredirdev1", property });
  return { chardev: await get("chardev"), attached: await get("attached"), port: await get("port") };
}

test("a node that joins itself uses a SPICE slot, and the VM's state loads under its config alone", async () => {
  await writeVm(lab, 100, { name: "haos", usb1: "spice" });
  let vm = await startProxmoxVm(lab, 100);
  const daemon = await lab.startDaemon({ config: null });
  const { secret } = await lab.api({ action: "peer_invite", peer: "itself", vms: ["haos"] });
  expect(await lab.api({ action: "peer_join", peer: "127.0.0.1", secret })).toEqual({ result: "ok", vms: ["haos"] });
  const [keyboard, mouse] = [await lab.plugUsb("kbd"), await lab.plugUsb("mouse")];
  const lend = ({ sysName }) => lab.api({ action: "usb_attach", device: sysName, vm: "haos" });
  await expect.poll(() => lend(keyboard)).toMatchObject({ result: "ok" });
  const inUse = { chardev: expect.stringMatching(/^vhp-stream-/), attached: true, port: "2" };
  await expect.poll(() => slotOf(vm)).toEqual(inUse);
  expect(await lend(mouse)).toMatchObject({ code: "no_free_port" });
  await daemon.waitForLog("qm set 100 --usb0 spice");

  await vm.qmp("migrate", { uri: STATE });
  await expect.poll(async () => (await vm.qmp("query-migrate")).status).toBe("completed");
  await vm.quit();
  vm = await startProxmoxVm(lab, 100, ["-incoming", STATE]);
  await expect.poll(() => slotOf(vm)).toEqual(inUse);

  expect(await lab.api({ action: "usb_detach", device: keyboard.sysName })).toMatchObject({ result: "ok" });
  await expect.poll(() => slotOf(vm)).toEqual({ chardev: "usbredirchardev1", attached: false, port: "2" });
});
