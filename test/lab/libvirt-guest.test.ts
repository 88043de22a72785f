// The lab's booted guest, resumed inside a confined libvirt domain.
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";
import { startGuestDomain } from "./harness/vms/libvirt-guest.ts";

const KEY_A = { type: 1, code: 30, value: 1 };
const TEXT = "written by the guest";

const lab = useLab();

test("a guest types with a lent keyboard, writes to a lent disk, and lets go of it", async () => {
  const { domain, shell, cleanUp } = await startGuestDomain(lab, "work");
  onTestFinished(cleanUp);
  expect(await lab.readFile(`/proc/${await domain.pid()}/attr/current`)).toMatch(/^libvirt-.* \(enforce\)/);
  const image = lab.createDisk();
  const node = await (await lab.plugUsb("storage", { serial: "lent", image })).blockNode();
  await lab.run(`mkfs.vfat -I ${node}; udevadm settle`);
  await lab.plugUsb("kbd");
  await lab.startDaemon({
    config: {
      usbPassthrough: [{ targetVm: "work", allow: [{ interfaceClass: "hid" }] }],
      blockPassthrough: [{ targetVm: "work", allow: [{ serial: "lent" }] }],
      general: { discoverVms: true, api: { transports: ["unix"] } },
    },
  });

  const events = await shell.recordInput(/Keyboard/);
  await lab.sendKey("a");
  await expect.poll(events).toContainEqual(KEY_A);
  await waitFor("the guest to mount the disk", async () => {
    return (await shell.exec("mkdir -p /mnt; mount -t vfat /dev/vda /mnt")).code === 0;
  });
  await shell.run(`echo ${TEXT} > /mnt/file; umount /mnt`);
  expect(readFileSync(image).includes(TEXT)).toBe(true);
  await lab.api({ action: "block_detach", device_node: node });
  await expect.poll(() => domain.openFiles()).not.toContain(node);
  expect(await shell.run("ls /sys/block")).not.toContain("vda");
});
