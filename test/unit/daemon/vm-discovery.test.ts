import { mkdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeEach, expect, onTestFinished, test, vi } from "vitest";
import { findConfig, loadConfigOrBuiltIn } from "../../../src/config/locate.ts";
import { VmDiscovery } from "../../../src/daemon/watches/vm-discovery.ts";
import { libvirt } from "../../../src/vmm/hypervisors/libvirt/hypervisor.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";
import { toConfig } from "../../fakes/world.ts";

/** Gives the names of libvirt's domains. */
const list = vi.fn();
const watch = vi.fn();
let socket: string;

beforeEach(() => {
  vi.resetAllMocks();
  socket = join(scratchFolder(), "libvirt-sock");
  writeFileSync(socket, "");
  const entryOf = (name) => ({ name, type: "libvirt", domain: name, identity: `uuid of ${name}` });
  libvirt.directory = { sockets: [socket], list: async () => (await list()).map(entryOf), watch };
});

async function discover(vms = [], found = memoryJournals()("vms")) {
  const config = await toConfig({ vms, general: { discoverVms: true } });
  const discovery = new VmDiscovery(found, memoryLog(), () => {});
  onTestFinished(() => discovery.stop());
  watch.mockResolvedValue(() => {});
  await discovery.start();
  const all = () => discovery.addTo(config).vms;
  return { discovery, found, all, names: () => all().map(({ name }) => name) };
}

test("the config's own entries win, and an event brings a new domain", async () => {
  list.mockResolvedValue(["haos", "taken", "win"]);
  const { names, all } = await discover([
    { name: "home", type: "libvirt", domain: "haos" },
    { name: "taken", type: "qemu", socket: "/no/such.qmp" },
  ]);
  expect(names()).toEqual(["home", "taken", "win"]);
  expect(all().map(({ identity }) => identity)).toEqual(["uuid of haos", undefined, "uuid of win"]);
  list.mockResolvedValue(["new"]);
  watch.mock.calls[0][1]();
  await expect.poll(names).toEqual(["home", "taken", "new"]);
});

test("an entry for a session's domain does not hide the system's domain of that name", async () => {
  list.mockResolvedValue(["haos"]);
  const { names } = await discover([{ name: "mine", type: "libvirt", domain: "haos", uri: "qemu:///session" }]);
  expect(names()).toEqual(["mine", "haos"]);
});

test("a domain whose entry is switched off is not discovered", async () => {
  list.mockResolvedValue(["haos", "old", "win"]);
  const { names } = await discover([
    { name: "home", type: "libvirt", domain: "haos", enable: false },
    { name: "old", disable: true },
  ]);
  expect(names()).toEqual(["win"]);
});

test("the last list stands, also for a new daemon, until the hypervisor answers again", async () => {
  list.mockResolvedValue(["haos"]);
  const { found } = await discover();
  list.mockRejectedValue(new Error("libvirt does not answer"));
  const { names } = await discover([], found);
  expect(names()).toEqual(["haos"]);
  list.mockResolvedValue([]);
  await expect.poll(names).toEqual([]);
});

test("a domain that a hook names is known before libvirt answers, in place of its earlier name", async () => {
  list.mockResolvedValue(["haos", "win"]);
  const { discovery, names } = await discover();
  const renamed = { name: "games", type: "libvirt", domain: "games", identity: "uuid of win" };
  expect([discovery.add(renamed), discovery.add(renamed), names()]).toEqual([true, false, ["games", "haos"]]);
});

test("a hypervisor is asked and followed only while its socket exists", async () => {
  rmSync(socket);
  list.mockResolvedValue(["haos"]);
  const { names } = await discover();
  expect(list).not.toHaveBeenCalled();
  const unwatch = vi.fn();
  watch.mockResolvedValue(unwatch);
  writeFileSync(socket, "");
  await expect.poll(() => watch).toHaveBeenCalled();
  rmSync(socket);
  await expect.poll(() => unwatch).toHaveBeenCalled();
  expect(names()).toEqual(["haos"]);
});

test("the built-in settings are for a machine with no config, not for one with a broken link to it", async () => {
  const root = scratchFolder();
  expect(findConfig(root)).toBeUndefined();
  mkdirSync(join(root, "etc/vhotplug"), { recursive: true });
  symlinkSync("nowhere", join(root, "etc/vhotplug/config.yaml"));
  expect(findConfig(root)).toBe(join(root, "etc/vhotplug/config.yaml"));

  const { config, warnings } = await loadConfigOrBuiltIn(undefined);
  expect(warnings).toEqual([]);
  expect(config).toMatchObject({
    usbAuthorization: { enable: false },
    general: { discoverVms: true, api: { transports: ["unix"] } },
  });
});

test("after a boot the VMs are awaited until the first list, even if a hook has named one", async () => {
  const config = await toConfig({ general: { discoverVms: true } });
  list.mockRejectedValue(new Error("it is starting its domains"));
  const { discovery, found } = await discover();
  discovery.add({ name: "win", type: "libvirt", domain: "win", identity: "uuid of win" });
  expect(discovery.addTo(config).awaitsVms).toBe(true);
  list.mockResolvedValue(["win"]);
  await discovery.start();
  expect(discovery.addTo(config).awaitsVms).toBe(false);
  expect(new VmDiscovery(found, memoryLog(), () => {}).addTo(config).awaitsVms).toBe(false);
});
