// The broker with the real crosvm back end, on the scripted VM.
import { expect, onTestFinished, test } from "vitest";
import { openBackend } from "../../../../src/vmm/hypervisors/crosvm/backend.ts";
import { ScriptedCrosvm } from "../../../fakes/hypervisors/crosvm.ts";
import { createWorld } from "../../../fakes/world.ts";

async function setUp(settings, argsFor = (_path) => []) {
  const vm = new ScriptedCrosvm();
  onTestFinished(() => vm.close());
  const card = await vm.plugCard();
  await vm.start(settings, argsFor(`/sys/bus/pci/devices/${card.address}`));
  const config = {
    vms: [{ name: "net", type: "crosvm", socket: vm.socket }],
    pciPassthrough: [{ targetVm: "net", allow: [{ address: card.address }] }],
  };
  const world = await createWorld(config, {
    openBackend: async (context) => openBackend(context, { arch: "x64", vfioFolder: vm.folder, cardBootWaitMs: 0 }),
    attachConnected: true,
    before: (initial) => initial.plug(card),
  });
  onTestFinished(() => world.close());
  return { vm, card, world };
}

test("a card that crosvm holds out of the guest's sight is failed, and stays off the host", async () => {
  const { vm, card, world } = await setUp({ guestDown: true });
  await expect
    .poll(() => world.view(card))
    .toMatchObject({ state: "failed", reason: expect.stringContaining("restart net") });
  await vm.set({ guestDown: false });
  await expect(world.control.attach(card.id, null, "host")).rejects.toThrow("cannot see");
  await expect(world.control.resume([card.id], "host")).rejects.toThrow("cannot see");
  expect([world.view(card).state, world.host.taken.has(card.id)]).toEqual(["failed", true]);
});

test("an attach that needs a restart of the VM ends the detach, or the card could never return", async () => {
  const { vm, card, world } = await setUp({ fork: true }, (path) => ["--vfio", `${path},removable=true`]);
  await expect.poll(() => world.view(card).state).toBe("attached");
  await world.control.detach(card.id, "host");
  await vm.restart({ fork: true }, ["--pci-hotplug-slots", "1"]);
  await expect.poll(() => world.control.vms()[0].state).toBe("running");
  await expect(world.control.attach(card.id, null, "host")).rejects.toThrow(
    /restart net with "vmm args".*no longer detached/,
  );
  expect(world.view(card)).toMatchObject({ state: "failed", detached: false });
  await expect(world.control.attach(card.id, null, "host")).rejects.toThrow(/restart net with "vmm args"$/);
});

test("on Ghaf's fork, a card from the command line obeys the kill switch and a suspension", async () => {
  const { vm, card, world } = await setUp({ fork: true }, (path) => ["--vfio", `${path},iommu=viommu,removable=true`]);
  const { control } = world;
  await expect.poll(() => world.view(card).state).toBe("attached");
  const steps = [
    [() => control.detach(card.id, "host"), "detached", []],
    [() => control.attach(card.id, null, "host"), "attached", [card.address]],
    [() => control.suspend([card.id], "host"), "suspended", []],
    [() => control.resume([card.id], "host"), "attached", [card.address]],
  ];
  for (const [request, state, seen] of steps) {
    await request();
    expect([world.view(card).state, await vm.seenCards(), world.host.taken.has(card.id)]).toEqual([state, seen, true]);
  }
});
