// Disks and input devices that are lent without a rule.
import { expect, test } from "vitest";
import { useLab, vmSocket, waitFor } from "./harness/index.ts";

const lab = useLab();

const rowOf = (matches) =>
  waitFor("the device", async () => (await lab.api({ action: "status" })).devices.find(matches));

test("a disk and a mouse wait for their VM, the disk returns in another port, and the host's own is refused", async () => {
  const vms = [{ name: "nas", type: "qemu", socket: vmSocket("nas") }];
  await lab.startDaemon({ config: { vms } });
  const image = lab.createDisk();
  let stick = await lab.plugUsb("storage", { serial: "WD1", port: 2, image });
  const mouse = await rowOf(({ kind, name }) => kind === "evdev" && /mouse/i.test(name));
  await rowOf(({ kind, serial }) => kind === "block" && serial === "WD1");
  const lend = (kind, device) => lab.api({ action: `${kind}_attach`, device, vm: "nas", permanent: true });
  const WAITS = { result: "ok", warnings: [expect.stringContaining("will wait")] };

  expect(await lend("block", await lab.run("findmnt -no SOURCE /"))).toMatchObject({ code: "protected" });
  const node = await stick.blockNode();
  await lab.run(`cp /etc/fstab /run/lab/; echo "${node} /srv ext4 noauto 0 0" >> /etc/fstab`);
  const listed = await lend("block", node).finally(() => lab.run("cp /run/lab/fstab /etc/"));
  expect(listed).toMatchObject({ code: "protected", error: expect.stringContaining("/etc/fstab") });
  expect([await lend("block", "WD1"), await lend("evdev", mouse.sys_name)]).toMatchObject([WAITS, WAITS]);

  const vm = await lab.startVm("nas", { rootPorts: 3 });
  const opened = () => lab.openFiles(vm.pid);
  await expect.poll(opened).toEqual(expect.arrayContaining([node, `/dev/input/${mouse.sys_name}`]));
  await stick.unplug();
  const states = async () => (await lab.api({ action: "status" })).loans.map(({ state }) => state);
  await expect.poll(states).toEqual(["missing", "attached"]);
  stick = await lab.plugUsb("storage", { serial: "WD1", port: 5, image });
  await expect.poll(states).toEqual(["attached", "attached"]);
  expect(await opened()).toContain(await stick.blockNode());
});
