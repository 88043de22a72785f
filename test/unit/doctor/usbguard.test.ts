import { expect, test } from "vitest";
import { fakeSystem } from "../../fakes/system.ts";

test("a running USBGuard is an error beside authorization, and a warning without", async () => {
  const { write, findings } = fakeSystem();
  write("proc/40/comm", "usbguard\n");
  expect(await findings({}, "usbguard")).toEqual([]);
  write("proc/41/comm", "usbguard-daemon\n");
  expect((await findings({}, "usbguard")).join()).toMatch(/^warning .*running \(pid 41\).*vhotplug import usbguard/);
  expect((await findings({ usbAuthorization: { enable: true } }, "usbguard")).join()).toMatch(/^error /);
});

test("GNOME's USB protection is a warning where it can start USBGuard", async () => {
  const { write, findings } = fakeSystem();
  write("proc/42/comm", "gsd-usb-protect\n");
  expect((await findings({}, "usbguard")).join()).toMatch(/^ok .*does nothing without USBGuard/);
  write("usr/share/dbus-1/system-services/org.usbguard1.service");
  expect((await findings({}, "usbguard")).join()).toMatch(/^warning .*GNOME.*usb-protection false/);
});

test("logind is asked only where an option needs it", async () => {
  const { system, findings } = fakeSystem();
  system.askLogind = () => Promise.reject(new Error("no bus"));
  expect(await findings({}, "logind")).toEqual([]);
  const config = { usbAuthorization: { enable: true, holdWhileLocked: true }, general: { detachOnSleep: true } };
  expect((await findings(config, "logind")).join()).toMatch(/^error .*no bus.*detachOnSleep and holdWhileLocked/);
});
