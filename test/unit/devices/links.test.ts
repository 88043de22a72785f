import { existsSync, lstatSync, readlinkSync, realpathSync, renameSync, rmSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { expect, test, vi } from "vitest";
import { scratchFolder, withFiles } from "../../fakes/device-files.ts";
import { blockDevice, evdevDevice } from "../../fakes/devices.ts";

async function setUp() {
  const root = realpathSync(scratchFolder());
  vi.stubEnv("VHOTPLUG_LINK_DIR", join(root, "links"));
  vi.resetModules();
  return { root, plug: (facts) => withFiles(facts, root), ...(await import("../../../src/devices/links.ts")) };
}

const isThere = (link) => lstatSync(link, { throwIfNoEntry: false }) !== undefined;

test.each([evdevDevice(), blockDevice()])(
  "a $kind link stops working by itself, though the node lives on",
  async (facts) => {
    const { plug, linkFor } = await setUp();
    const device = plug(facts);
    const link = linkFor(device, "work");
    expect(realpathSync.native(link)).toBe(device.node);
    expect(linkFor(device, "work")).toBe(link);
    rmSync(device.sysPath, { recursive: true });
    expect([existsSync(device.node), existsSync(link)]).toEqual([true, false]);
    expect(() => linkFor(device, "work")).toThrow("was unplugged");
  },
);

test("a disk's link goes by its sequence number", async () => {
  const { plug, linkFor } = await setUp();
  const disk = plug(blockDevice({ links: "/dev/disk/by-diskseq/12-part1 /dev/disk/by-id/usb-twin-part1" }));
  expect(readlinkSync(linkFor(disk, "work"))).toBe("/dev/disk/by-diskseq/12-part1");
});

test("a device that goes to another VM is lost to the first", async () => {
  const { plug, linkFor, revokeLinks } = await setUp();
  const [disk, neighbour] = [plug(blockDevice()), plug(blockDevice())];
  const links = [linkFor(neighbour, "a b"), linkFor(disk, "a b"), linkFor(disk, "../a,b")];
  expect(basename(links[2])).toMatch(/^[\w.-]+$/);
  expect(links.map(isThere)).toEqual([true, false, true]);
  revokeLinks(disk, "third");
  expect(links.map(isThere)).toEqual([true, false, false]);
});

test("a link from another boot names no device, even one with the same id, and is cleared away", async () => {
  const { root, plug, linkFor, isLink, isLinkTo, removeLinksOf } = await setUp();
  const [disk, gone] = [plug(blockDevice()), plug(blockDevice())];
  const old = linkFor(disk, "work").replace(/.{12}$/, "0".repeat(12));
  renameSync(linkFor(disk, "work"), old);
  const links = [old, linkFor(disk, "work"), linkFor(gone, "work"), join(root, "links/not-ours")];
  symlinkSync(disk.node, links[3]);
  expect(links.map(isLink)).toEqual([true, true, true, false]);
  expect(links.map((link) => isLinkTo(link, disk))).toEqual([false, true, false, false]);
  removeLinksOf((id) => id === gone.id);
  expect(links.map(isThere)).toEqual([false, true, false, true]);
});
