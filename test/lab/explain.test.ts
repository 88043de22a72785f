// The commands that need no daemon, on a real kernel's sysfs, modules and block layer.
import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { configWith } from "./qemu-usb.ts";

const lab = useLab();
const CONFIG = "/run/lab/config.yaml";

/** Gives a way to look up the verdict on a USB device, under one rule with this selector. */
async function explain(selector) {
  await lab.writeFile(CONFIG, JSON.stringify(configWith([{ targetVm: "vm", allow: [selector] }])));
  await lab.run(["udevadm", "settle"]);
  const verdicts = JSON.parse(await lab.run(["vhotplug", "explain", "-c", CONFIG, "--json"]));
  return ({ node }) => verdicts.find(({ device_node }) => device_node === node);
}

test("the host keeps both halves of a mirror, and a disk below a loop device", async () => {
  const sticks = [];
  while (sticks.length < 4) sticks.push(await lab.plugUsb("storage", { serial: `disk${sticks.length}` }));
  const [left, right, looped] = await Promise.all(sticks.map((stick) => stick.blockNode()));
  await lab.run(`
    udevadm settle
    mdadm --create /dev/md0 --quiet --run --assume-clean --metadata=1.2 --level=1 --raid-devices=2 ${left} ${right}
    mke2fs -q /dev/md0
    mount --mkdir /dev/md0 /run/lab/mirror
    mke2fs -qF ${looped}
    mount --mkdir -o loop ${looped} /run/lab/loop`);
  expect(sticks.map(await explain({ interfaceClass: "mass-storage" }))).toMatchObject([
    { allowed_vms: [], reason: "it backs the mount /run/lab/mirror" },
    { allowed_vms: [], reason: "it backs the mount /run/lab/mirror" },
    { allowed_vms: [], reason: "it backs the mount /run/lab/loop" },
    { allowed_vms: ["vm"] },
  ]);
});

test("driverPath tells devices without a class apart by the module that would drive them", async () => {
  const interfaces = ["ff:ff:ff"];
  const serialAdapter = await lab.plugGadget({ vendorId: "0403", productId: "6001", interfaces });
  const unknown = await lab.plugGadget({ vendorId: "f055", productId: "0001", interfaces });
  const verdictOn = await explain({ driverPath: ".*/kernel/drivers/usb/serial/" });
  expect([serialAdapter, unknown].map(verdictOn)).toMatchObject([{ allowed_vms: ["vm"] }, { allowed_vms: [] }]);
});

test("an unprivileged user gets a starter config with every kind of device, which passes the check", async () => {
  await lab.plugUsb("kbd");
  const card = await lab.plugNic();
  await lab.run(["udevadm", "settle"]);
  const starter = await lab.run(["vhotplug", "init"], { user: "nobody" });
  for (const text of ["0627", card.address, "AT Translated"]) expect(starter).toContain(text);
  await lab.writeFile(CONFIG, starter);
  expect(await lab.exec(["vhotplug", "check", "-c", CONFIG], { user: "nobody" })).toMatchObject({ code: 0 });
});
