import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { keyOf, mistakeInAddress } from "../../../src/vmm/registry.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { KEYBOARDS, keyboard, pass, plug, recordMoves, useWorlds } from "../broker/support.ts";

vi.mock("../../../src/vmm/hypervisors/libvirt/domain.ts", () => ({
  domainsAt: async () => [{ name: "haos" }, { name: "win11" }],
}));

const makeWorld = useWorlds();
const qemu = (socket) => ({ name: "work", type: "qemu", socket });
const libvirt = (domain, uri?) => ({ name: "work", type: "libvirt", domain, uri });

test.each([
  [qemu("unix:/no/such.qmp,server=on,wait=off"), "give only the path, /no/such.qmp"],
  [qemu("~/x.qmp"), "the ~ in its socket ~/x.qmp is not expanded"],
  [qemu("x.qmp"), "give the full path"],
  [libvirt("HAOS"), 'did you mean "haos"?'],
  [libvirt("debian"), 'qemu:///system has no domain "debian", only haos, win11'],
  [libvirt("debian", "qemu:///session"), "That is the session of"],
])("the mistake in %j is named", async (vm, mistake) => {
  expect(await mistakeInAddress(vm)).toContain(mistake);
});

test("a VM that is merely down has no mistake, unlike a path to a file", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "work.qmp"), "");
  expect(await mistakeInAddress(libvirt("haos"))).toBeNull();
  expect(await mistakeInAddress(qemu(join(folder, "later/other.qmp")))).toBeNull();
  expect(await mistakeInAddress(qemu(join(folder, "work.qmp")))).toContain("is a file");
});

test("the spellings of one address have one key, and other VMs have others", () => {
  const spellings = [libvirt(undefined), libvirt("work", "qemu:///system"), libvirt("work", "qemu+unix:///system")];
  expect(new Set(spellings.map(keyOf))).toEqual(new Set([keyOf(libvirt("work"))]));
  const others = [libvirt("work"), libvirt("Work"), libvirt("work", "qemu:///session"), { name: "work", type: "xen" }];
  expect(new Set(others.map(keyOf)).size).toBe(others.length);
});

test("keys have the form that version 2 stored, also for a type that is not known", () => {
  expect([qemu("/no/work.qmp"), libvirt("haos"), { type: "future", socket: "/s" }].map(keyOf)).toEqual([
    '["qemu","/no/work.qmp",null,null]',
    '["libvirt",null,null,"haos"]',
    '["future","/s",null,null]',
  ]);
});

test("a reload that only respells a socket moves nothing", async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, "run"));
  symlinkSync("run", join(folder, "alias"));
  const configWith = (path) => ({ vms: [qemu(`${folder}/${path}`)], usbPassthrough: [KEYBOARDS] });
  const world = await makeWorld(configWith("run/vms/work.qmp"));
  const device = await plug(world, keyboard());
  const moves = recordMoves(world);
  await world.reload(configWith("alias//vms/work.qmp"));
  await pass(1000);
  expect([moves, world.view(device).state]).toEqual([[], "attached"]);
});
