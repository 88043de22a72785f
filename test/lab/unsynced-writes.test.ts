import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { useLab, vmSocket, waitFor } from "./harness/index.ts";
import { useSimulatedSleep } from "./simulated-sleep.ts";

const lab = useLab({ shared: true });
const { sleep, wake } = useSimulatedSleep(lab);

const TEXT = "the only copy of the thesis";
const SAYS_IT_STAYS = /stay|until/;

const configFor = (targetVm) => ({
  vms: ["work", "other"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbPassthrough: [{ targetVm, tag: "desk", allow: [{ interfaceClass: "mass-storage" }] }],
  general: { detachOnSleep: true, api: { transports: ["unix"] } },
});

test("a file that a guest has not synced survives a reload that moves the stick's rule, a switch and a sleep", async () => {
  const image = lab.createDisk();
  const stick = await lab.plugUsb("storage", { image });
  await lab.run(`mkfs.vfat -I ${await stick.blockNode()}; udevadm settle`);
  const guest = await lab.startGuest("work");
  await lab.startVm("other");
  const daemon = await lab.startDaemon({ config: configFor("work") });
  // Otherwise the guest's kernel would write the file by itself within seconds, and the lab is slower than that.
  await guest.run("echo 360000 > /proc/sys/vm/dirty_writeback_centisecs");
  await waitFor("the guest to mount the stick", async () => {
    return (await guest.exec("mkdir -p /mnt; mount -t vfat /dev/sda /mnt")).code === 0;
  });
  await guest.run(`echo ${TEXT} > /mnt/thesis.txt`);

  await daemon.writeConfig(configFor("other"));
  const reloaded = await lab.api({ action: "reload" });
  const switched = await lab.api({ action: "switch", tag: "desk", vm: "other" });
  await sleep();
  await wake();
  await daemon.waitForLog("The host is awake");
  const { devices } = await lab.api({ action: "status" });
  expect(readFileSync(image).includes(TEXT), "the file was written too early to prove anything").toBe(false);

  await guest.exec("umount /mnt");
  await daemon.stop();
  await stick.unplug();
  const node = await (await lab.plugUsb("storage", { image })).blockNode();
  expect(await lab.run(`mount --mkdir -r ${node} /run/lab/stick; cat /run/lab/stick/thesis.txt`)).toBe(TEXT);

  expect(reloaded).toMatchObject({ result: "ok", warnings: [expect.stringMatching(SAYS_IT_STAYS)] });
  expect([switched.error, switched.warnings].join()).toMatch(SAYS_IT_STAYS);
  expect(devices.find(({ sys_name }) => sys_name === stick.sysName)).toMatchObject({
    vm: "work",
    reason: expect.stringMatching(SAYS_IT_STAYS),
  });
});
