import { join } from "node:path";
import { expect, test } from "vitest";
import { fakeMachine } from "../devices/fake-machine.ts";
import { blockDevice, pciDevice } from "../support/devices.ts";
import { plug, useWorlds } from "./scene.ts";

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
