import { join } from "node:path";
import { expect, test } from "vitest";
import { blockDevice, pciDevice } from "../../fakes/devices.ts";
import { fakeMachine } from "../../fakes/machine.ts";
import { pass, plug, STICKS, stick, useWorlds } from "./support.ts";

const open = useWorlds();

test.each(["namespace", "controller"])("a multipath NVMe %s in a VM keeps the other out of any", async (first) => {
  const machine = fakeMachine();
  const controller = pciDevice({ sysPath: machine.pci("0000:01:00.0") });
  const subsystem = join(machine.roots.sys, "devices/virtual/nvme-subsystem/nvme-subsys0");
  machine.link(join(subsystem, "nvme0"), machine.write(join(controller.sysPath, "nvme/nvme0"), {}));
  const namespace = blockDevice({ disk: "nvme0n1", sysPath: join(subsystem, "nvme0n1"), fsLabel: "DATA" });
  const world = await open({
    blockPassthrough: [{ targetVm: "work", allow: [{ label: "DATA" }] }],
    pciPassthrough: [{ targetVm: "play", allow: [{ address: controller.address }] }],
  });
  const [lent, refused] = first === "namespace" ? [namespace, controller] : [controller, namespace];
  await plug(world, lent);
  await plug(world, refused);
  expect([...world.vm("work").holds(), ...world.vm("play").holds()]).toEqual([lent.id]);
  expect(world.view(refused).reason).toContain(`overlaps ${lent.label}`);
});

test("an unplugged device's entry is a warning for as long as the guest keeps it", async () => {
  const card = pciDevice();
  const world = await open({ pciPassthrough: [{ targetVm: "work", allow: [{ address: card.address }] }] });
  await plug(world, card);
  world.vm("work").stubborn = true;
  world.unplug(card);
  await pass(20_000);
  const warnings = () => world.control.vms().flatMap((vm) => vm.warnings);
  expect(warnings()).toEqual(["Cannot remove the dead entry entry-1 from work: the guest has not let go"]);
  expect(world.log.lines.filter((line) => /^warn.*dead entry/.test(line))).toHaveLength(1);
  world.vm("work").stubborn = false;
  await pass(20_000);
  expect(warnings()).toEqual([]);
});

test("a stick is probed only when its VM can take it, and stays if that finds it in use", async () => {
  const world = await open({ usbPassthrough: [STICKS] });
  world.vm("play").stop();
  await pass();
  const device = await plug(world, stick());
  world.host.hiddenUses.set(device.id, "ZFS has it");
  expect([world.view(device).state, world.host.probes]).toEqual(["waiting", []]);

  world.vm("play").start();
  await pass(1000);
  expect(world.view(device)).toMatchObject({ state: "host", reason: "ZFS has it" });
  await expect(world.control.attach(device.id, "play")).rejects.toMatchObject({ code: "protected" });
  expect(world.host.isOnHost(device)).toBe(true);

  world.host.hiddenUses.clear();
  world.host.protect(device, null);
  await pass();
  expect(world.vm("play").holds()).toEqual([device.id]);
});

test("a stick that only a probe finds in use is not blocked either", async () => {
  const device = stick();
  const usbAuthorization = { enable: true, deauthorizeUnmatched: true };
  const before = ({ host }) => host.hiddenUses.set(host.plug(device).id, "ZFS has it");
  const world = await open({ usbAuthorization }, { before });
  expect([world.view(device).reason, world.host.isOnHost(device)]).toEqual(["ZFS has it", true]);
});
