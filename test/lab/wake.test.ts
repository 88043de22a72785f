// A real suspend to RAM, which logind does not announce.
import { expect, onTestFinished, test } from "vitest";
import { useLab } from "./harness/index.ts";

const lab = useLab({ shared: true });

test("a one-off loan outlasts a replug at a wake, but not one after the date was set", async () => {
  // Earlier files may have left drivers that cannot sleep, and the lab's shared folders do not survive a sleep.
  await lab.replace();
  onTestFinished(() => lab.replace());
  const vm = await lab.startVm("work");
  const daemon = await lab.startDaemon({ config: { vms: [vm.config], general: { api: { transports: ["unix"] } } } });
  const plug = () => lab.plugUsb("kbd", { serial: "K1", port: 2 });
  let keyboard = await plug();
  const lend = () => lab.api({ action: "usb_attach", device: keyboard.sysName, vm: "work" });
  const replug = async () => {
    const from = daemon.log().length;
    await keyboard.unplug();
    keyboard = await plug();
    await daemon.waitForLog("Connected: ", { from });
  };

  await daemon.waitForLog("Connected: ");
  expect(await lend()).toEqual({ result: "ok" });
  await lab.run("date --set '+5 seconds'");
  await replug();
  expect((await lab.api({ action: "usb_inspect", device: keyboard.sysName })).device.state).toBe("host");
  await expect.poll(() => keyboard.drivers()).toEqual(["usbhid"]);

  expect(await lend()).toEqual({ result: "ok" });
  await lab.run("echo +8 > /sys/class/rtc/rtc0/wakealarm && echo mem > /sys/power/state");
  await replug();
  await expect.poll(() => vm.openUsbNodes()).toEqual([keyboard.node]);
});
