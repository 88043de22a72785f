import { expect, test } from "vitest";
import { offerPackage, useLab } from "../harness/index.ts";
import { slotsOf, startProxmoxVm, useProxmox, writeVm } from "../proxmox-node.ts";
import { Guide, STICK, settled } from "./guide.ts";

const lab = useLab({ shared: true });
useProxmox(lab);

test("installed from the package, it keeps a stick in its VM", async () => {
  const guide = new Guide(lab, "proxmox");
  // Proxmox's shell is root's.
  const type = guide.type.bind(guide);
  guide.type = (command) => type(`sudo ${command}`);
  await offerPackage(lab);
  await writeVm(lab, 100, { name: "haos", machine: "q35" });
  const config = await lab.readFile("/etc/pve/qemu-server/100.conf");
  let vm = await startProxmoxVm(lab, 100);
  let stick = await lab.plugGadget({ ...STICK, port: 0 });

  await guide.run("apt install");
  guide.substitute(" 3-1", ` ${stick.sysName}`);
  await expect.poll(async () => (await lab.api({ action: "status" })).vms).toMatchObject([{ state: "running" }]);
  await guide.run("status");
  await guide.run("--permanent");
  expect([await slotsOf(vm), await vm.openUsbNodes()]).toEqual([["usb0 port 1 in use"], [stick.node]]);

  // The loan follows the VMID, and not the name.
  await stick.unplug();
  await vm.kill();
  await lab.run(
    "sed -i 's/^name: .*/name: home/' /etc/pve/qemu-server/100.conf; : >> /run/lock/qemu-server/lock-100.conf",
  );
  vm = await startProxmoxVm(lab, 100);
  stick = await lab.plugGadget({ ...STICK, port: 1 });
  await settled(lab, "attached", stick);
  expect(await vm.openUsbNodes()).toEqual([stick.node]);

  guide.substitute(" 3-1", ` ${stick.sysName}`);
  guide.substitute("haos", "home");
  await guide.run("apt purge");
  expect([await slotsOf(vm), await stick.drivers()]).toEqual([[], ["cdc_acm", "cdc_acm"]]);
  expect(await lab.readFile("/etc/pve/qemu-server/100.conf")).toBe(config.replace("haos", "home"));
  guide.expectNothingLeft();
});
