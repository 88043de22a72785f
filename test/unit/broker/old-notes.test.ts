// What release 2.0 noted about a plug still holds after an upgrade without a reboot.
import { expect, test } from "vitest";
import { CAMERAS, camera, keyboard, restart, useWorlds } from "./support.ts";

const open = useWorlds();

const FRESH = { managed: true, mustChoose: false, vm: null, suspended: false, unanswered: false };
const ruling = (verdict, vm, more = {}) => ({ ruling: { verdict, vm, reason: "the user said so", ...more } });

test.each([
  ["a chosen VM", camera, { vm: "play" }, { state: "attached", vm: "play" }],
  ["an open choice", camera, { mustChoose: true }, { state: "choosing" }],
  ["a device from before the start", camera, { managed: false }, { state: "blocked" }],
  ["a suspension", camera, { suspended: true, suspendedBy: "guest" }, { state: "suspended" }],
  ["a lifted suspension", camera, { suspendedBy: "host" }, { state: "attached", awaitsResume: true }],
  ["a followed socket", keyboard, { vm: "play", follows: { origin: camera(), vm: "play" } }, { vm: "play" }],
  ["a loan", keyboard, ruling("allow", "play", { loan: "once" }), { vm: "play" }],
  ["a release", keyboard, ruling("allow", null, { loan: "once" }), { state: "host" }],
  ["an approval", keyboard, ruling("allow", null), { state: "host" }],
  ["a refusal", keyboard, ruling("block", null), { state: "blocked" }],
  ["an unanswered prompt", keyboard, { unanswered: true }, { state: "blocked" }],
  ["a plug at the locked screen", camera, { pluggedWhileLocked: true }, { state: "blocked" }],
])("%s", async (_, make, note, expected) => {
  const device = make();
  const before = (scene) => {
    scene.host.guarded = true;
    scene.plug(device);
    scene.openJournal("intents").set(device.id, { ...FRESH, ...note });
  };
  const world = await open(
    { usbPassthrough: [{ ...CAMERAS, follow: 30 }], usbAuthorization: { enable: true, holdWhileLocked: true } },
    { before, attachConnected: false },
  );
  expect(world.view(device)).toMatchObject(expected);
  await restart(world);
  expect(world.view(device)).toMatchObject(expected);
});
