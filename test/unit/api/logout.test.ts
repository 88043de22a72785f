// logind sends no signal when a session that leaves a program behind, such as tmux, is logged out of.
import { expect, onTestFinished, test, vi } from "vitest";
import { ScreenWatch } from "../../../src/daemon/watches/screen-watch.ts";
import { startDaemon, useOwnClock } from "./running-daemon.ts";
import { camera, keyboard } from "./support.ts";

const logind = vi.hoisted(() => ({
  ActiveSession: ["1", "/org/freedesktop/login1/session/_31"],
  Class: "user",
  State: "active",
  LockedHint: false,
}));

vi.mock("../../../src/linux/dbus/connection.ts", () => ({
  BusConnection: class {
    lost = new Promise(() => {});
    property = (_target, name) => new Promise((resolve) => setTimeout(() => resolve(logind[name]), 5));
    onSignal() {}
    async subscribe() {}
    async watchOwner() {}
    close() {}
  },
}));

useOwnClock();

test("logind is asked again before a new device is let in", async () => {
  const daemon = await startDaemon({
    usbAuthorization: { enable: true, holdWhileLocked: true, hostAllow: [{ interfaceClass: 3 }] },
    usbPassthrough: [{ targetVm: "work", allow: [{ interfaceClass: 14 }] }],
  });
  const { world } = daemon;
  const watch = new ScreenWatch(world.control);
  onTestFinished(() => watch.close());
  await daemon.settle();
  const working = await daemon.plug(keyboard());
  expect(world.host.hasDriver(working)).toBe(true);

  logind.State = "closing";
  const changes = [];
  world.host.observe = (change, device, option) => option !== false && changes.push(`${change} ${device.label}`);
  const late = [keyboard({ sysName: "1-5" }), camera()];
  await Promise.all(late.map(daemon.plug));
  expect(changes).toEqual([]);
  for (const device of late) expect(await daemon.statusOf(device)).toMatchObject({ state: "blocked" });
  expect(world.host.hasDriver(working)).toBe(true);
});
