import { expect, test } from "vitest";
import { type Gadget, type GadgetOptions, installPackage, useLab } from "../harness/index.ts";
import { expectUsb } from "../qemu-usb.ts";
import { Guide, settled } from "./guide.ts";

const PI = { vendorId: "2e8a", manufacturer: "Raspberry Pi" };
const FIRMWARE: GadgetOptions[] = [
  { port: 0, ...PI, productId: "000a", product: "Pico", interfaces: ["serial"] },
  { port: 1, vendorId: "0483", productId: "5740", product: "Virtual COM Port", interfaces: ["serial"] },
];
const BOOT_LOADERS: GadgetOptions[] = [
  { port: 0, ...PI, productId: "0003", product: "RP2 Boot", interfaces: ["storage"] },
  { port: 1, vendorId: "0483", productId: "df11", product: "STM32 BOOTLOADER", interfaces: ["fe:01:02"] },
];

const lab = useLab();

test("boards stay with their VM into the boot loader and out of it", async () => {
  const guide = new Guide(lab, "test-rig");
  const boards: Gadget[] = [];
  const reenumerate = async (identities: GadgetOptions[]) => {
    for (const [index, identity] of identities.entries()) {
      await boards[index]?.unplug();
      boards[index] = await lab.plugGadget(identity);
    }
  };
  const expectInVm = async () => {
    await settled(lab, "attached", ...boards);
    await expectUsb(vm, ...boards);
  };
  await installPackage(lab);
  const vm = await lab.startVm("runner", { usbPorts: 0, args: guide.take("-qmp").text.trim().split(/\s+/) });
  await reenumerate(FIRMWARE);
  await settled(lab, "host", ...boards);
  guide.substitute("pci-0000:00:14.0/3", "platform-dummy_hcd.0/1");
  guide.substitute(" 3-1", ` ${boards[0].sysName}`);
  guide.substitute(" 5-1", ` ${boards[1].sysName}`);

  await guide.run("usb inspect");
  await guide.save("/etc/vhotplug/config.yaml");
  await guide.run("systemctl reload");
  await expectInVm();
  await guide.run("status");

  await lab.run("dmesg --clear");
  await reenumerate(BOOT_LOADERS);
  await expectInVm();
  await guide.run("status");
  await reenumerate(FIRMWARE);
  await guide.run("until");
  await expectInVm();
  expect(await lab.run("dmesg")).not.toMatch(/usb-storage|ttyACM/);

  await guide.run("usb reset");
  expect(await lab.run("dmesg")).toMatch(`usb ${boards[0].sysName}: reset`);
  await expectInVm();

  await vm.quit();
  await guide.run("sudo rm");
  for (const board of boards) await expect.poll(board.drivers).toEqual(["cdc_acm", "cdc_acm"]);
  guide.expectNothingLeft();
});
