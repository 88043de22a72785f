import { expect, test } from "vitest";
import { evdevDevice, usbDevice } from "../../fakes/devices.ts";
import { serveWorld } from "../../fakes/served-world.ts";
import { dial } from "./support.ts";

const DESK = { allowedVms: ["work", "media"], chooseVm: "running", tag: "desk" };

async function openDesk({ inputRule = {}, usbAuthorization = { enable: false } } = {}) {
  const { world } = await serveWorld({
    usbAuthorization,
    usbPassthrough: [{ ...DESK, allow: [{ interfaceClass: 3 }] }],
    evdevPassthrough: [{ ...DESK, allow: [{ name: "AT " }], ...inputRule }],
  });
  const devices = [usbDevice(), evdevDevice()];
  for (const device of devices) world.plug(device);
  const places = () =>
    devices.map((device) => ["work", "media"].find((vm) => world.vm(vm).holds().includes(device.id)) ?? null);
  await expect.poll(places).toEqual(["work", "work"]);
  const client = await dial({ path: world.config.general.api.unixSocket });
  return { world, devices, places, ask: (fields) => client.ask("switch", { tag: "desk", ...fields }) };
}

test("next goes through the running VMs and the host", async () => {
  const { world, devices, places, ask } = await openDesk();
  for (const vm of ["media", null, "work"]) {
    expect(await ask({ next: true })).toEqual({ result: "ok", vm });
    expect(places()).toEqual([vm, vm]);
  }
  world.vm("media").stop();
  await expect.poll(() => world.control.vms()[1].state).toBe("down");
  expect(await ask({ next: true })).toEqual({ result: "ok", vm: null });
  expect(world.host.hasDriver(devices[0])).toBe(true);
  expect(await ask({ vm: "media" })).toMatchObject({ code: "vm_down" });
});

test("nothing moves if one device may not, and next skips such a place", async () => {
  const { places, ask } = await openDesk({ inputRule: { allowedVms: ["work"] }, usbAuthorization: { enable: true } });
  expect(await ask({ vm: "media" })).toMatchObject({ code: "not_allowed" });
  expect(await ask({ host: true })).toMatchObject({ code: "not_allowed" });
  expect(await ask({ next: true })).toEqual({ result: "ok", vm: "work" });
  expect(places()).toEqual(["work", "work"]);
});

test("a request names a known tag and exactly one known place", async () => {
  const { ask } = await openDesk();
  expect(await ask({})).toMatchObject({ code: "bad_request" });
  expect(await ask({ vm: "work", host: true })).toMatchObject({ code: "bad_request" });
  expect(await ask({ vm: "wrok" })).toMatchObject({ code: "unknown_vm" });
  expect(await ask({ tag: "dsek", next: true })).toMatchObject({
    error: 'no rule has the tag "dsek"; the tags are desk',
  });
});
