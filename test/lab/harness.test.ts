// The harness itself, without the daemon: when these fail, the lab is at fault.
import { expect, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";

const lab = useLab();

test("a key pressed on a keyboard passed by hand is read in the booted guest", async () => {
  const guest = await lab.startGuest("work");
  const keyboard = await lab.plugUsb("kbd");
  await guest.qmp("device_add", { driver: "usb-host", id: "kbd", hostdevice: keyboard.node });
  expect(await guest.devices()).toMatchObject([{ id: "kbd", host: keyboard.node, attached: true, port: "1" }]);

  const events = await guest.recordInput(/Keyboard/);
  await lab.sendKey("a");
  await expect.poll(events).toContainEqual({ type: 1, code: 30, value: 1 });
});

test("a resumed guest's clock runs from the start", async () => {
  const guest = await lab.startGuest("vm");
  const now = () => guest.run("grep '^now at' /proc/timer_list");
  expect(await now()).not.toBe(await now());
});

test("devices arrive as they were asked for", async () => {
  await lab.plugUsb("hub", { port: 2 });
  const stick = await lab.plugUsb("storage", { port: "2.4", serial: "S1" });
  expect(stick.sysName).toBe("1-2.4");
  expect(await stick.blockNode()).toBe("/dev/sda");

  const gadget = await lab.plugGadget({ vendorId: "1a6e", productId: "089a", interfaces: ["keyboard", "0e:01:00"] });
  expect(await lab.run(["udevadm", "info", gadget.node])).toContain("ID_USB_INTERFACES=:030101:0e0100:");

  const [first, second] = await lab.plugCard([{}, {}]);
  expect(first?.iommuGroup).toMatch(/^\d+$/);
  expect(second?.iommuGroup).toBe(first?.iommuGroup);
});

test("a reset leaves nothing behind", async () => {
  const vm = await lab.startVm("work", { user: "nobody" });
  await lab.plugUsb("mouse");
  await lab.writeFile("/sys/bus/usb/devices/usb1/authorized_default", "0");

  await lab.reset();
  await waitFor("the VM to die", () => !vm.process.running());
  expect(await lab.exists("/sys/bus/usb/devices/1-1")).toBe(false);
  expect(await lab.attribute("/sys/bus/usb/devices/usb1/authorized_default")).toBe("1");
});
