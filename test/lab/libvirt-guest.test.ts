import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { bootDomain, startLibvirtd } from "./harness/vms/libvirt.ts";

const lab = useLab();

test("a booted guest uses a disk, a card and an input device, and each has left it when a detach says so", async () => {
  await startLibvirtd(lab);
  const guest = await bootDomain(lab, "booted");
  const card = await lab.plugNic();
  const stick = await lab.plugUsb("storage", { serial: "disk" });
  const disk = await stick.blockNode();
  const rule = (selector) => [{ targetVm: "booted", tag: "all", allow: [selector] }];
  await lab.startDaemon({
    config: {
      vms: [guest.config],
      pciPassthrough: rule({ address: card.address }),
      evdevPassthrough: rule({ name: "AT Translated" }),
      blockPassthrough: rule({ serial: "disk" }),
      general: { api: { transports: ["unix"] } },
    },
  });
  const inGuest = async () => {
    const text = await guest.shell.run("ls /sys/class/net /sys/block; cat /proc/bus/input/devices");
    return ["eth0", "vda", "AT Translated"].filter((name) => text.includes(name));
  };
  await expect.poll(inGuest).toHaveLength(3);
  await guest.shell.run("echo from the guest | dd of=/dev/vda conv=fsync");
  expect(await lab.run(`dd if=${disk} count=1 iflag=direct | head -n 1`)).toBe("from the guest");

  for (const kind of ["pci", "evdev", "block"]) {
    expect(await lab.api({ action: `${kind}_detach`, tag: "all" })).toMatchObject({ result: "ok" });
  }
  expect(await inGuest()).toEqual([]);
  expect(await guest.virsh("dumpxml")).not.toContain("ua-vhp-");

  expect(await lab.api({ action: "block_attach", tag: "all" })).toMatchObject({ result: "ok" });
  await expect.poll(inGuest).toEqual(["vda"]);
  await stick.unplug();
  await expect.poll(inGuest).toEqual([]);
  await expect.poll(() => guest.virsh("dumpxml")).not.toContain("ua-vhp-");
});
