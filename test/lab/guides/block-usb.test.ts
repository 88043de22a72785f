import { afterAll, expect, test } from "vitest";
import { installPackage, type UsbDevice, useLab } from "../harness/index.ts";
import { Guide, settled } from "./guide.ts";

const lab = useLab({ shared: true });

afterAll(() =>
  lab.exec(`
    set +e; systemctl stop usb-undo.timer
    systemctl mask --now usbguard usbguard-dbus; : > /etc/usbguard/rules.conf`),
);

const expectDriver = (device: UsbDevice, driver: string) => expect.poll(device.drivers).toEqual([driver]);

async function expectBlocked(device: UsbDevice) {
  await settled(lab, "blocked", device);
  expect([await lab.attribute(`${device.sysPath}/authorized`), await device.drivers()]).toEqual(["0", []]);
}

async function replug(device: UsbDevice, plug: () => Promise<UsbDevice>) {
  await device.unplug();
  return plug();
}

test("only trusted devices get a driver, with a list of one's own and with USBGuard's policy", async () => {
  const guide = new Guide(lab, "block-usb");
  const plugKeyboard = () => lab.plugUsb("kbd", { port: 1, serial: "K120" });
  const plugStick = () => lab.plugUsb("storage", { port: 2, serial: "4C5300" });
  const plugStranger = () => lab.plugUsb("kbd", { port: 3, serial: "other" });
  let keyboard = await plugKeyboard();
  await installPackage(lab);

  await guide.run("init --authorize");
  const check = await guide.run("vhotplug check");
  const turnOn = await guide.run("systemd-run");
  keyboard = await replug(keyboard, plugKeyboard);
  await expectDriver(keyboard, "usbhid");

  // A keyboard that was forgotten works once the timer has run out.
  let stranger = await plugStranger();
  await expectBlocked(stranger);
  await lab.run("systemctl start usb-undo.service");
  await expectDriver(stranger, "usbhid");
  await stranger.unplug();
  await lab.run("systemctl stop usb-undo.timer; systemctl start vhotplug");
  await guide.repeat(turnOn);
  const keep = await guide.run("stop usb-undo.timer");

  let stick = await plugStick();
  await expectBlocked(stick);
  await guide.run("status");
  await guide.run("usb allow");
  stick = await replug(stick, plugStick);
  await expectDriver(stick, "usb-storage");
  await stick.unplug();

  stranger = await plugStranger();
  await expectBlocked(stranger);
  const undo = await guide.run("sudo rm");
  await expectDriver(stranger, "usbhid");
  await stranger.unplug();

  await lab.run(`
    usbguard generate-policy > /etc/usbguard/rules.conf; rm /run/lab/config.yaml
    systemctl unmask usbguard usbguard-dbus; systemctl start usbguard`);
  await guide.run("import usbguard");
  for (const command of check.text.match(/(?<=^\$ ).*/gm)) await guide.type(command);
  await guide.run("systemctl mask");
  expect((await lab.exec("pgrep usbguard")).stdout).toBe("");
  await guide.repeat(turnOn);
  keyboard = await replug(keyboard, plugKeyboard);
  await expectDriver(keyboard, "usbhid");
  await guide.repeat(keep);
  stranger = await plugStranger();
  await expectBlocked(stranger);

  await guide.repeat(undo);
  await guide.run("systemctl unmask");
  await expect.poll(() => lab.run("usbguard list-devices")).toMatch(/allow .*"K120".*block .*"other"/s);
  guide.expectNothingLeft();
});
