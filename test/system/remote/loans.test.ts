// Loans to a paired machine's VM: which VM gets the device, and what the user is told.
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { offers } from "../../../src/api/actions/offers.ts";
import { History } from "../../../src/api/history.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { interfaces } from "../../fakes/devices.ts";
import { pair, startMachine } from "./machines.ts";

/** Gives a machine's VMs these identities, by name. The others are deleted. */
async function list(machine, identities) {
  const [{ socket }] = machine.config.vms;
  machine.config.vms = Object.entries(identities).map(([name, identity]) => ({ name, type: "qemu", socket, identity }));
  await (await machine.peers()).configure();
}

async function startPaired() {
  const [attic, server] = [await startMachine(), await startMachine(["haos", "home", "nas"])];
  await list(server, { haos: "A" });
  await pair(attic, server);
  await expect.poll(() => attic.vmView("haos").state).toBe("running");
  const plug = async () => {
    const device = attic.plug({ serial: "Z1" });
    await expect.poll(() => attic.world.view(device)).toBeDefined();
    return device;
  };
  return { attic, server, plug, device: await plug() };
}

async function startLent() {
  const paired = await startPaired();
  await paired.attic.world.control.lend(paired.device.id, "haos", true);
  await paired.server.vms.haos.expectEcho(paired.device);
  paired.attic.unplug(paired.device);
  await expect.poll(() => paired.server.vms.haos.holds()).toEqual([]);
  return paired;
}

test("a pair follows a renamed VM through a restart, and a new VM with the old name gets nothing", async () => {
  const { server, plug } = await startLent();
  await list(server, { home: "A", haos: "B" });
  server.stop();
  await server.start();
  const device = await plug();
  await expect.poll(() => [server.vms.home.holds(), server.vms.haos.holds()].flat()).toEqual([device.node]);
  expect(server.vms.haos.holds()).toEqual([]);
  await (await server.peers()).remove("attic");
  await expect.poll(() => server.vms.home.holds()).toEqual([]);
});

test("a renamed VM stays in its pair when another is added, and the user learns of the other machine's step", async () => {
  const { server, plug } = await startLent();
  await list(server, { home: "A", nas: "B" });
  const warnings = await (await server.peers()).set("attic", { vms: ["haos", "nas"] });
  expect.soft(warnings).toEqual(["attic can use nas once you have run `peer set` there too"]);
  await server.vms.home.expectEcho(await plug());
});

test("a VM that replaces the pair's gets the device only once both machines have named it", async () => {
  const { attic, server, plug } = await startLent();
  await list(server, { haos: "B" });
  const device = await plug();
  await expect.poll(() => attic.world.view(device).reason).toContain("peer set` there");
  await (await server.peers()).set("attic", { vms: ["haos"] });
  await expect.poll(() => attic.world.view(device).reason).toContain(`peer set ${server.address} --vm haos`);
  expect(server.vms.haos.holds()).toEqual([]);
  await (await attic.peers()).set(server.address, { vms: ["haos"] });
  await server.vms.haos.expectEcho(device);
});

test("on a second machine, the loan is for the VM that has migrated there, and not for a namesake", async () => {
  const { attic, server, plug } = await startLent();
  const [spare, stranger] = [await startMachine(["haos"]), await startMachine(["haos"])];
  server.vms.haos.become("down");
  attic.stop();
  await attic.start();
  await list(stranger, { haos: "B" });
  await pair(attic, stranger);
  const device = await plug();
  await expect.poll(() => attic.world.view(device).reason).toContain("has another VM named haos");
  await list(spare, { haos: "A" });
  await pair(attic, spare);
  await spare.vms.haos.expectEcho(device);
  expect(stranger.vms.haos.holds()).toEqual([]);
});

test("the offers, the history and a missing device name a paired machine's VM", async () => {
  const { attic, server, device } = await startPaired();
  const { control, log } = attic.world;
  const history = new History(control, join(scratchFolder(), "history"), log, () => {});
  onTestFinished(() => history.close());
  const offered = () => offers({ control }, { device: device.id, permanent: true }).offers;
  expect(offered()).toMatchObject([{ verb: "lend", vm: "haos", refusal: null, request: { permanent: true } }]);
  const stick = attic.plug({ sysName: "1-7", productId: "5581", interfaces: interfaces(":080650:") });
  await expect.poll(() => attic.world.view(stick)).toBeDefined();
  expect(offers({ control }, { device: stick.id }).offers[0].refusal?.error).toMatch(/peer set .* --storage/);
  attic.unplug(stick);
  await control.lend(device.id, "haos", true);
  await server.vms.haos.expectEcho(device);
  expect(offered()).toContainEqual(expect.objectContaining({ verb: "release", refusal: null }));
  expect(control.loans()).toMatchObject([{ state: "attached" }]);
  attic.unplug(device);
  await expect.poll(control.loans).toMatchObject([{ state: "missing", reason: expect.stringContaining("to haos") }]);
  const moves = history.entries().filter(({ vm }) => vm === "haos");
  expect(moves.map(({ event }) => event)).toEqual(["attached", "unplugged"]);
});
