import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { expect, test, vi } from "vitest";
import { Sender } from "../../../src/remote/sender.ts";
import { interfaces } from "../../fakes/devices.ts";
import { pair, RULE, startCable, startMachine, startShared } from "./machines.ts";

const list = async (machine) => (await machine.peers()).list();

test("both machines name the device and each other, and the wire shows neither it nor its data", async () => {
  const { attic, server, cable, device } = await startShared();
  const shared = { vms: ["haos"], problem: null, devices: [{ label: device.label, vm: "haos" }] };
  expect(await list(attic)).toMatchObject([{ name: cable.address, direction: "to", ...shared }]);
  expect(await list(server)).toMatchObject([{ name: "attic", direction: "from", ...shared }]);
  expect(attic.world.view(device).reason).toContain(`it is sent to ${cable.address}`);
  expect(attic.world.control.vms().map(({ name }) => name)).toEqual(["haos"]);
  expect(cable.seen).toContain("vhotplug 1 ");
  expect(cable.seen).not.toMatch(/haos|046d:c31c|ping 0|\/node/);
  for (const pid of [...attic.relays(), ...server.relays()]) {
    for (const thread of readdirSync(`/proc/${pid}/task`)) {
      expect(readFileSync(`/proc/${pid}/task/${thread}/status`, "utf8")).not.toMatch(/^[UG]id:.*\b0\b/m);
    }
  }
});

test("more data than every buffer holds arrives whole, although the VM stops reading for a while", async () => {
  const { haos } = await startShared();
  const [{ socket }] = haos.entries.values();
  const sent = randomBytes(64 << 20);
  const chunks = [];
  let [length, written] = [0, 0];
  socket.pause().removeAllListeners("data");
  const writing = (async () => {
    for (; written < sent.length; written += 1 << 20) {
      if (!socket.write(sent.subarray(written, written + (1 << 20)))) await once(socket, "drain");
    }
  })();
  await expect.poll(() => written).toBeGreaterThan(16 << 20);
  socket.on("data", (chunk) => (length += chunks[chunks.push(chunk) - 1].length)).resume();
  await writing;
  await expect.poll(() => length).toBe(sent.length);
  expect(Buffer.concat(chunks).equals(sent)).toBe(true);
});

test("the stream outlives both daemons, and can be ended without the other", async () => {
  const { attic, server, device, haos } = await startShared();
  const relays = [attic.relays(), server.relays()];
  for (const machine of [attic, server]) machine.stop();
  await haos.expectEcho(device);
  await attic.start();
  await expect.poll(() => attic.world.view(device).state).toBe("attached");
  await server.start();
  await expect.poll(() => server.world.log.lines.filter((line) => line.includes("has connected"))).toHaveLength(2);
  await haos.expectEcho(device);
  expect([attic.relays(), server.relays()]).toEqual(relays);

  server.stop();
  await attic.world.control.detach(device.id);
  await expect.poll(() => haos.holds()).toEqual(["dead"]);
  await server.start();
  await list(attic);
  await expect.poll(async () => (await list(attic)) && haos.holds()).toEqual([]);
});

test("a stream stays when its running VM loses its name, and ends when the pairs' file is gone", async () => {
  const { attic, server, device, haos } = await startShared();
  const relays = attic.relays();
  const { vms } = server.config;
  server.config.vms = [];
  await (await server.peers()).configure();
  await attic.world.control.attach(device.id, "haos");
  await haos.expectEcho(device);
  expect(attic.relays()).toEqual(relays);

  server.config.vms = vms;
  server.stop();
  rmSync(server.pairsFile);
  await server.start();
  await expect.poll(() => haos.holds()).toEqual([]);
});

test.each(["attic", "server"])("the device is back after a restart of the machine %s", async (name) => {
  const shared = await startShared();
  shared[name].powerOff();
  await shared[name].start();
  shared.haos.become("running");
  await expect.poll(() => shared.attic.relays()).toHaveLength(1);
  await expect.poll(() => shared.server.relays()).toHaveLength(1);
  await expect.poll(() => shared.server.world.log.lines.filter((line) => line.includes(" gives "))).toHaveLength(2);
  await shared.haos.expectEcho(shared.device);
});

test("a lent device is free while the network is cut, and back afterwards", async () => {
  const [attic, server] = [await startMachine(), await startMachine(["haos"])];
  const cable = await startCable(server.port);
  await pair(attic, server, ["haos"], cable.address);
  const device = attic.plug();
  await expect.poll(() => attic.world.view(device)?.state).toBe("host");
  await attic.world.control.lend(device.id, "haos", false);
  cable.cut();
  await expect.poll(() => attic.world.view(device)).toMatchObject({ state: "waiting", vm: null });
  expect(attic.world.view(device).reason).toContain(`haos is out of reach: ${cable.address} cannot be reached`);
  await expect.poll(() => attic.world.host.taken.size).toBe(0);
  await expect.poll(() => server.vms.haos.holds()).toEqual([]);
  cable.isCut = false;
  await server.vms.haos.expectEcho(device);
});

test("a machine that no device needs is not called again, until one does", async () => {
  const [attic, server] = [await startMachine([], RULE), await startMachine(["haos"])];
  const cable = await startCable(server.port);
  await pair(attic, server, ["haos"], cable.address);
  await expect.poll(() => attic.vmView("haos").state).toBe("running");
  const isNeeded = vi.spyOn(Sender.prototype, "isNeeded");
  const { calls } = cable;
  cable.cut();
  await expect.poll(() => isNeeded).toHaveLastReturnedWith(false);
  isNeeded.mockRestore();
  expect(cable.calls).toBe(calls);
  cable.isCut = false;
  await server.vms.haos.expectEcho(attic.plug());
});

test("the device follows a migration that nothing announces, and a failover", async () => {
  const { attic, server, device, haos } = await startShared();
  const second = await startMachine(["haos"]);
  const there = second.vms.haos;
  there.become("loading");
  expect((await pair(attic, second)).warnings).toEqual([expect.stringContaining("the two count as one VM")]);
  await expect.poll(() => there.calls).toBeGreaterThan(0);
  await haos.expectEcho(device);
  haos.become("migrated", { silently: true });
  there.become("running", { silently: true });
  await there.expectEcho(device);
  await expect.poll(() => haos.holds()).toEqual(["dead"]);

  second.powerOff();
  haos.become("down");
  haos.become("running");
  await haos.expectEcho(device);
  expect(server.relays()).toHaveLength(1);
});

test("a second machine that claims the VM gets neither the device in it nor a new one", async () => {
  const { attic, device, haos } = await startShared();
  const second = await startMachine(["haos"]);
  await pair(attic, second);
  await expect.poll(() => second.vms.haos.calls).toBeGreaterThan(0);
  await haos.expectEcho(device);
  attic.unplug(device);
  await expect.poll(() => haos.holds()).toEqual([]);
  const next = attic.plug();
  await expect.poll(() => attic.world.view(next)?.reason).toMatch(/^both .* say that they run haos$/);
  expect([haos.holds(), second.vms.haos.holds()]).toEqual([[], []]);
  second.vms.haos.become("down");
  await haos.expectEcho(next);
});

test("a VM of this machine keeps its name, unless the machine joins itself", async () => {
  const [node, other] = [await startMachine(["haos"], RULE), await startMachine(["haos"])];
  other.vms.haos.become("down");
  expect((await pair(node, other)).warnings).toEqual([expect.stringContaining("a VM haos of its own")]);
  expect(node.vmView("haos").type).toBe("qemu");
  await pair(node, node);
  const device = node.plug();
  await node.vms.haos.expectEcho(device);
  node.vms.haos.become("down");
  other.vms.haos.become("running");
  await other.vms.haos.expectEcho(device);
});

test("a loan holds when its machine joins itself for that VM", async () => {
  const node = await startMachine(["haos"]);
  node.world.config.vms[0].identity = "a UUID";
  const device = node.plug();
  await node.world.vm("haos").start();
  await node.world.control.lend(device.id, "haos", true);
  expect(node.world.control.loans()[0].loan.vmIdentity).toBe("a UUID");
  await pair(node, node);
  await node.vms.haos.expectEcho(device);
});

test("storage waits for an explicit yes, and a full VM for a free port", async () => {
  const { attic, server, cable, device, haos } = await startShared();
  haos.ports = 1;
  const stick = attic.plug({ sysName: "1-2", interfaces: interfaces(":080650:") });
  await expect.poll(() => attic.world.view(stick)?.reason).toContain(`vhotplugcli peer set ${cable.address} --storage`);
  await expect((await server.peers()).set("attic", { storage: true })).rejects.toThrow(
    "on the machine that has the device",
  );
  await (await attic.peers()).set(cable.address, { storage: true });
  await expect
    .poll(() => attic.world.view(stick).reason)
    .toBe(`${cable.address} has no free USB port or slot in the VM; its log has the fix`);
  attic.unplug(device);
  await haos.expectEcho(stick);
});

test("a VM that is renamed keeps the device that it has, and the next one says why it waits", async () => {
  const { attic, server, cable, device, haos } = await startShared();
  const relays = attic.relays();
  server.world.config.vms[0].name = "home";
  await (await server.peers()).configure();
  const next = attic.plug({ sysName: "1-2" });
  await expect.poll(() => attic.world.view(next)?.reason).toContain(`${cable.address} has no VM of that name`);
  expect(attic.relays()).toEqual(relays);
  await haos.expectEcho(device);
});

test("a release is refused while a peer's storage is in a VM, and one that is refused ends no stream", async () => {
  const { attic, server, cable, device, haos } = await startShared();
  const refuse = vi.fn().mockRejectedValue(new Error("a local disk is in a VM"));
  await expect((await server.peers()).releaseAfter(refuse)).rejects.toThrow("a local disk");
  expect(server.relays()).toHaveLength(1);

  attic.unplug(device);
  await (await attic.peers()).set(cable.address, { storage: true });
  const stick = attic.plug({ sysName: "1-2", interfaces: interfaces(":080650:") });
  await haos.expectEcho(stick);
  server.stop();
  await server.start();
  await expect((await server.peers()).releaseAfter(refuse)).rejects.toThrow(/^haos has .* on attic, which is storage/);
  expect(refuse).toHaveBeenCalledOnce();
  await haos.expectEcho(stick);
});

test.each([
  ["the VM's machine removes the pair", ({ server }) => [server, (peers) => peers.remove("attic")]],
  ["the device's machine removes the pair", ({ attic, cable }) => [attic, (peers) => peers.remove(cable.address)]],
  ["the VM's machine releases all", ({ server }) => [server, (peers) => peers.releaseAfter(async () => [])]],
  ["the VM is taken out of the pair", ({ server }) => [server, (peers) => peers.set("attic", { vms: ["secret-vm"] })]],
])("the stream has ended when %s", async (_, choose) => {
  const shared = await startShared();
  const [machine, change] = choose(shared);
  await change(await machine.peers());
  expect(machine.relays()).toEqual([]);
  await expect.poll(() => shared.haos.holds()).toEqual([]);
  await expect.poll(() => shared.attic.world.view(shared.device)).toMatchObject({ state: "waiting", vm: null });
  expect(shared.server.vms["secret-vm"].holds()).toEqual([]);
});
