import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { addressOf, mistakeInAddress } from "../../../src/vmm/address.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { KEYBOARDS, keyboard, pass, plug, recordMoves, useWorlds } from "../broker/support.ts";

vi.mock("../../../src/vmm/hypervisors/libvirt/virsh.ts", () => ({ domainNames: async () => ["haos", "win11"] }));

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

test("a VM that is merely down has no mistake, unlike a path in another case or to a file", async () => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "work.qmp"), "");
  expect(await mistakeInAddress(libvirt("haos"))).toBeNull();
  expect(await mistakeInAddress(qemu(join(folder, "later/other.qmp")))).toBeNull();
  expect(await mistakeInAddress(qemu(join(folder, "Work.qmp")))).toContain(`did you mean ${folder}/work.qmp?`);
  expect(await mistakeInAddress(qemu(join(folder, "work.qmp")))).toContain("is a file");
});

test("the default URI may be written out", () => {
  expect(addressOf(libvirt("haos", "qemu:///system"))).toBe(addressOf(libvirt("haos")));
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
