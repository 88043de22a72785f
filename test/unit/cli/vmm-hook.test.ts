// `vmm hook` for a saved domain, against the real broker on a made-up host.
import { spawn } from "node:child_process";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, inject, onTestFinished, test, vi } from "vitest";
import { startApi } from "../../../src/api/server.ts";
import { deviceXml } from "../../../src/vmm/hypervisors/libvirt/device-xml.ts";
import { removeFiles, scratchFolder, withFiles } from "../../fakes/device-files.ts";
import { blockDevice, evdevDevice, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";

// The daemons that other files start would clear away links in the common folder.
vi.hoisted(() => vi.stubEnv("VHOTPLUG_LINK_DIR", `${process.env.VHOTPLUG_LINK_DIR}-hook/links`));

const UUID = "00000000-0000-4000-8000-000000000001";
const OWN = `<disk type='file'><source file='/büro.img'/><alias name='ua-mine'/></disk><input type='mouse'/>
  <hostdev mode='subsystem' type='usb'><source><address bus='1' device='2'/></source></hostdev>`;

const entryFor = (device, options = {}) => deviceXml(device, "work", options, { devices: [], diskTargets: [] });
const domainWith = (entries) => `<domain><uuid>${UUID}</uuid><devices>${OWN}${entries}</devices></domain>\r\n`;

async function hook(operation, entries, socket = join(scratchFolder(), "absent")) {
  const words = ["-t", "unix", "-u", socket, "vmm", "hook", operation, "--domain", "work"];
  const child = spawn(join(inject("dist"), "vhotplugcli.cjs"), words);
  child.stdin.end(domainWith(entries));
  const [stdout, stderr] = await Promise.all([child.stdout.toArray(), child.stderr.toArray()]);
  return Buffer.concat([...stdout, ...stderr]).toString();
}

async function serve(rule = {}) {
  const socket = join(scratchFolder(), "api.sock");
  const world = await createWorld({
    vms: [{ name: "work", type: "libvirt" }],
    blockPassthrough: [{ targetVm: "work", allow: [{ label: "LENT" }], ...rule }],
    general: { api: { transports: ["unix"], unixSocket: socket } },
  });
  const found = [];
  const { control, log } = world;
  const api = await startApi({ config: () => world.config, control, log, vmFound: async (vm) => void found.push(vm) });
  onTestFinished(async () => void (await Promise.all([api.close(), world.close()])));
  return { world, socket, found };
}

function disk(facts = {}, sectorsWritten = 0) {
  const device = withFiles(blockDevice({ fsLabel: "LENT", fsUuid: "1234-ABCD", ...facts }), scratchFolder());
  writeFileSync(join(device.sysPath, "stat"), `  10 0 80 1  0 0 ${sectorsWritten} 0\n`);
  return device;
}

test.each(["restore", "migrate"])("%s changes a USB number of ours, and nothing else", async (operation) => {
  const entry = entryFor(usbDevice({ devnum: 7 }));
  expect(await hook(operation, entry)).toBe(domainWith(entry.replace("device='7'", "device='999'")));
});

test("without the daemon, a disk stays while its link works, and is then an empty one", async () => {
  const device = disk();
  const entry = entryFor(device);
  expect(await hook("restore", entry)).toBe(domainWith(entry));
  removeFiles(device);
  const corrected = await hook("restore", entry);
  expect(corrected).toMatch(/error_policy='report'><\/driver><source dev='\/dev\/full'>.*dev='vda'.*-gone'/);
  expect(corrected).not.toMatch(/cache='none'|links/);
  const [again] = /<disk type='block'.*<\/disk>/.exec(corrected);
  expect(await hook("restore", again)).toBe(corrected);
});

test("without the daemon, an input device that is gone stops the restore, with the cure", async () => {
  const device = withFiles(evdevDevice(), scratchFolder());
  const entry = entryFor(device, { inputLinux: { grabToggle: "ctrl-ctrl" } });
  rmSync(device.sysPath, { recursive: true });
  expect(await hook("restore", entry)).toMatch(/^ERROR work was saved with an input .* start vhotplug/);
});

test.each([
  ["the same disk", true, () => disk()],
  ["another file system", false, () => disk({ fsUuid: "0000-0000" })],
  ["another size", false, () => disk({ sizeBytes: 1 << 20 })],
  ["the same disk, which the host has written to", false, () => disk({}, 8)],
  ["the same disk, which no rule gives it any more", false, () => disk({ fsLabel: "PRIVATE" })],
  ["the same disk, which is now read-only", false, () => disk(), { readOnly: true }],
])("after a reboot, with %s, the guest goes on with it: %s", async (_, goesOn, plug, rule = {}) => {
  const saved = disk();
  const entry = entryFor(saved);
  removeFiles(saved);
  const { world, socket } = await serve(rule);
  const device = plug();
  world.plug(device);
  await expect.poll(() => world.view(device)?.state).toMatch(/waiting|host/);
  const corrected = await hook("restore", entry, socket);
  if (goesOn) expect(corrected).toBe(domainWith(entryFor(device)));
  else expect(corrected).toContain("/dev/full");
});

test("a revert is refused while it would open a disk that the domain is no longer meant to have", async () => {
  const { world, socket } = await serve();
  const device = disk();
  world.plug(device);
  await expect.poll(() => world.view(device)?.state).toBe("waiting");
  const entry = entryFor(device);
  expect(await hook("prepare", entry, socket)).toBe("");
  await world.control.detach(device.id);
  expect(await hook("prepare", entry, socket)).toContain("not meant to have now");
});

test("a start tells the daemon of the domain, which discovery may not know yet", async () => {
  const { socket, found } = await serve();
  expect(await hook("prepare", entryFor(pciDevice()), socket)).toBe("");
  expect(found).toEqual([{ name: "work", type: "libvirt", domain: "work", identity: UUID }]);
});
