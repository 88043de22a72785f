import { expect, test } from "vitest";
import { blockDevice, pciDevice } from "../../fakes/devices.ts";
import { camera, keyboard, serve, stick, vm } from "./support.ts";

const vms = [vm("work"), vm("chat"), vm("off"), vm("firewall", { type: "cloud-hypervisor" })];
const desk = { allowedVms: ["work", "chat", "off"], chooseVm: "running", tag: "desk", allow: [{ interfaceClass: 14 }] };
const guarded = { enable: true, unmatched: "block" };

const freeze = (name) => async (world) => {
  world.vm(name).timeoutMs = 5;
  world.vm(name).freeze();
  world.vm(name).hint();
  await expect.poll(() => world.control.vms().find((one) => one.name === name).state).toBe("unresponsive");
};

const fill = (name) => (world) => Object.assign(world.vm(name), { capacity: world.vm(name).entries.length });

const reserve = (world) => world.control.reserveDevice({ holder: "a job", vm: "work", wants: { tag: "desk" } });

/** By name: the device, what differs in the config, what happens before, and the offers, with "!" if refused. */
const SCENES = {
  "a rule": [camera, {}, null, "attach chat, !attach off, detach, release"],
  "a guarded host": [camera, { usbAuthorization: guarded }, null, "attach chat, !attach off, detach, !release"],
  "a frozen target": [camera, {}, freeze("chat"), "!attach chat, !attach off, detach, release"],
  "a frozen holder": [camera, {}, freeze("work"), "!attach chat, !attach off, !detach, !release"],
  "a full target": [camera, {}, fill("chat"), "!attach chat, !attach off, detach, release"],
  "a reservation": [camera, {}, reserve, "!attach chat, !attach off, !detach, !release"],
  "a card": [pciDevice, {}, null, "detach, release"],
  "a disk without a rule": [blockDevice, {}, null, "lend work, lend chat, lend_ahead off, lend_ahead firewall"],
  "a mounted stick": [stick, {}, (world, device) => world.host.protect(device, "it backs /mnt"), "!lend"],
  "a loan": [
    keyboard,
    { vms: vms.slice(0, 2), usbPassthrough: [] },
    (world, { id }) => world.control.lend(id, "work", false),
    "lend chat, release",
  ],
  "a full borrower": [keyboard, { vms: vms.slice(0, 2), usbPassthrough: [] }, fill("work"), "!lend work, lend chat"],
  "a blocked keyboard": [
    keyboard,
    { vms: [vms[0], vms[1], vms[3]], usbPassthrough: [], usbAuthorization: guarded },
    null,
    "lend work, lend chat, !lend_ahead firewall, allow work, allow chat, !allow firewall",
  ],
};

async function offersIn([make, config, prepare], isSwitch = false) {
  const device = make();
  const { world, owner } = await serve({ vms, usbPassthrough: [desk], devices: [device], ...config });
  const client = await owner();
  await expect.poll(() => world.view(device).state).toMatch(/attached|host|blocked/);
  await prepare?.(world, device);
  const { offers } = await client.ask("offers", isSwitch ? {} : { device: device.id });
  return { offers, client };
}

async function expectRequestsToAgree(scene, expected, isSwitch = false) {
  const { offers } = await offersIn(scene, isSwitch);
  const summary = offers.map(({ verb, vm, refusal }) => `${refusal ? "!" : ""}${verb} ${vm ?? ""}`.trim());
  expect(summary.join(", ")).toBe(expected);
  for (const index of offers.keys()) {
    const { client, offers: fresh } = await offersIn(scene, isSwitch);
    const { verb, vm, request, refusal } = fresh[index];
    const reply = await client.ask(request.action, verb === "lend" && !vm ? { ...request, vm: "work" } : request);
    const outcome = refusal ? { code: refusal.code, error: expect.stringContaining(refusal.error) } : { result: "ok" };
    expect(reply, summary[index]).toMatchObject(outcome);
  }
}

test.each(Object.entries(SCENES))("with %s, each request ends as its offer says", (_, scene) =>
  expectRequestsToAgree(scene, scene[3]),
);

test.each([
  ["a rule", "switch chat, !switch off, switch"],
  ["a guarded host", "switch chat, !switch off, !switch"],
  ["a full target", "!switch chat, !switch off, switch"],
  ["a reservation", "!switch chat, !switch off, !switch"],
  ["a frozen holder", "!switch chat, !switch off, !switch"],
])("with %s, each switch ends as its offer says", (name, expected) =>
  expectRequestsToAgree(SCENES[name], expected, true),
);

test("a device that is gone has no offers", async () => {
  const { client } = await offersIn(SCENES["a rule"]);
  expect(await client.ask("offers", { device: "usb-9-9" })).toMatchObject({ code: "not_found" });
});

test("a loan to a full VM that has the device already can be made permanent", async () => {
  const device = keyboard();
  const { world, owner } = await serve({ vms: [vm("work")], usbPassthrough: [], devices: [device] });
  await world.control.lend(device.id, "work", false);
  fill("work")(world);
  const { offers } = await (await owner()).ask("offers", { device: device.id, permanent: true });
  expect(offers[0]).toMatchObject({ verb: "lend", vm: "work", refusal: null });
});
