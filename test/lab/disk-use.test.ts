// What a guest writes to a lent disk, and what the host does with one, are both safe.
import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { type Daemon, useLab, vmSocket, waitFor } from "./harness/index.ts";
import { SharedDaemon } from "./shared-daemon.ts";

const lab = useLab({ shared: true });
const shared = new SharedDaemon(lab);

const config = {
  vms: ["vault", "guest", "absent"].map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
  usbPassthrough: [{ targetVm: "vault", allow: [{ serial: "whole" }] }],
  blockPassthrough: [
    { targetVm: "guest", allow: [{ serial: "written" }] },
    { targetVm: "absent", allow: [{ serial: "waiting" }] },
    { targetVm: "vault", allow: [{ serial: "disk" }] },
  ],
  general: { api: { transports: ["unix"] } },
};
const noRules = { ...config, usbPassthrough: [], blockPassthrough: [] };
let daemon: Daemon;

const statusOf = async (sysName) =>
  (await lab.api({ action: "status" })).devices.find((entry) => entry.sys_name === sysName);
const nameOf = (node) => node.slice("/dev/".length);

beforeAll(async () => {
  daemon = await shared.configure(config);
});

test("a file that a guest has written and unmounted is on a stick that is pulled at once", async () => {
  await shared.configure(noRules);
  const image = lab.createDisk();
  const stick = await shared.plugUsb("storage", { serial: "written", image });
  await lab.run(`mkfs.vfat -I ${await stick.blockNode()}; udevadm settle`);
  const guest = await shared.startGuest("guest");
  await shared.configure(config);
  await waitFor("the guest's disk", async () => (await guest.exec("test -b /dev/vda")).code === 0);
  await guest.run("mkdir -p /mnt; mount -t vfat /dev/vda /mnt; echo the only copy > /mnt/letter; umount /mnt");
  await stick.unplug();
  expect(readFileSync(image).includes("the only copy")).toBe(true);

  const again = await shared.plugUsb("storage", { serial: "check", image });
  const mount = `mount --mkdir ${await again.blockNode()} /run/lab/check`;
  expect(await lab.run(`${mount}; cat /run/lab/check/letter; umount /run/lab/check`)).toBe("the only copy");
});

test("a stick, a disk and a controller stay while another QEMU runs from them, and move when it ends", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const disk = await (await shared.plugUsb("storage", { serial: "disk" })).blockNode();
  const [card] = await lab.plugCard([{ image: lab.createDisk() }]);
  const nodes = {
    [stick.sysName]: await stick.blockNode(),
    [nameOf(disk)]: disk,
    [card.address]: await card.blockNode(),
  };
  const args = Object.values(nodes).flatMap((node) => ["-drive", `if=none,format=raw,file=${node}`]);
  const stranger = await shared.startVm("stranger", { args });
  const vault = await shared.startVm("vault", { rootPorts: 2 });
  await shared.configure({ ...config, pciPassthrough: [{ targetVm: "vault", allow: [{ address: card.address }] }] });
  for (const [sysName, node] of Object.entries(nodes)) {
    const reason = `qemu-system-x86 (pid ${stranger.pid}) has ${node} open`;
    await expect.poll(() => statusOf(sysName), { timeout: 20_000 }).toMatchObject({ state: "host", reason });
  }
  expect(await vault.devices()).toEqual([]);
  expect([await stick.drivers(), await card.driver()]).toEqual([["usb-storage"], "virtio-pci"]);

  await stranger.kill();
  await expect.poll(() => vault.devices()).toHaveLength(3);

  // A program that only looks at a lent disk does not take it from the guest.
  const from = daemon.log().length;
  await lab.run(`exec 3<${disk}; vhotplugcli -t unix reload`);
  expect(await statusOf(nameOf(disk))).toMatchObject({ state: "attached" });
  expect(daemon.log().slice(from)).not.toContain("has /dev/");
  expect(await lab.run(["vhotplug", "explain", "-c", daemon.configPath])).not.toContain(`has ${disk} open`);
  await vault.kill();
  await shared.configure(config);
  await expect.poll(() => card.driver()).toBe("virtio-pci");
  await card.unplug();
});

test("a stick stays under a FUSE file, a loop device and a mount, as BitLocker makes them", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const node = await stick.blockNode();
  await lab.run(`mke2fs -qF ${node}; mkdir /run/lab/fuse; udevadm settle`);
  const fuse = await lab.spawn(["fuse2fs", "-f", node, "/run/lab/fuse"]);
  await waitFor("the FUSE mount", async () => (await lab.readFile("/proc/mounts")).includes("/run/lab/fuse"));
  await lab.run("mke2fs -qF /run/lab/fuse/volume 2M; mount --mkdir -o loop /run/lab/fuse/volume /run/lab/plain");
  const vault = await shared.startVm("vault");
  try {
    await shared.configure(config);
    const reason = `fuse2fs (pid ${fuse.pid}) has ${node} open`;
    await expect.poll(() => statusOf(stick.sysName), { timeout: 20_000 }).toMatchObject({ state: "host", reason });
    await lab.run("echo alive > /run/lab/plain/file; sync /run/lab/plain/file");
  } finally {
    await lab.run("umount /run/lab/plain; umount -l /run/lab/fuse");
  }
  await expect.poll(() => vault.openUsbNodes()).toEqual([stick.node]);
});

test("a stick that only the kernel holds stays, and moves when that ends without an event", async () => {
  await shared.configure(noRules);
  const stick = await shared.plugUsb("storage", { serial: "whole" });
  const node = await stick.blockNode();
  await lab.run(`mkfs.vfat -I ${node}; udevadm settle; mount --mkdir ${node} /run/lab/lazy`);
  const user = await lab.spawn(["sh", "-c", "cd /run/lab/lazy; echo inside; exec sleep infinity"]);
  await waitFor("a program in the mount", () => user.output.stdout);
  await lab.run("umount -l /run/lab/lazy");
  const vault = await shared.startVm("vault");
  await shared.configure(config);
  await expect.poll(async () => (await statusOf(stick.sysName)).reason).toBe(`${node} is in exclusive use on the host`);
  expect(await stick.drivers()).toEqual(["usb-storage"]);
  await user.kill();
  await expect.poll(() => vault.openUsbNodes(), { timeout: 30_000 }).toEqual([stick.node]);
});

test("the daemon never opens a disk whose VM is down, so the host's mounts cannot fail as busy", async () => {
  await shared.configure(config);
  const node = await (await shared.plugUsb("storage", { serial: "waiting" })).blockNode();
  await lab.run(`mke2fs -qF ${node}; udevadm settle`);
  const trace = await lab.spawn(["strace", "-f", "-e", "trace=openat", "-p", String(daemon.pid)]);
  await waitFor("strace to attach", () => trace.output.stderr.includes("attached"));
  for (const [command, state] of [
    [`mount --mkdir ${node} /run/lab/stick`, "host"],
    [`umount ${node}`, "waiting"],
  ]) {
    await lab.run(command);
    await expect.poll(() => statusOf(nameOf(node))).toMatchObject({ state });
  }
  await trace.kill();
  expect(trace.output.stderr).toContain("mountinfo");
  expect(trace.output.stderr.split("\n").filter((line) => line.includes(`"${node}"`))).toEqual([]);
});

test("the path that vmm args gives for a keyboard does not lead to the mouse that takes its node", async () => {
  await shared.configure({ ...config, evdevPassthrough: [{ targetVm: "absent", allow: [{ name: "AT Translated" }] }] });
  const [, path] = (await lab.run("vhotplugcli -t unix vmm args --vm absent")).match(/evdev=([^,]+)/);
  const node = await lab.run(["realpath", path]);
  const nameOfNode = () => lab.attribute(`/sys/class/input/${node.split("/").pop()}/device/name`);
  expect(await nameOfNode()).toContain("keyboard");
  await shared.stopDaemon();
  // The PS/2 keyboard and mouse leave, and the mouse returns first.
  await lab.run(`
    cd /sys/bus/serio/drivers
    printf serio0 > atkbd/unbind
    printf serio1 > psmouse/unbind
    printf serio1 > psmouse/bind`);
  try {
    await expect.poll(nameOfNode).toMatch(/Mouse/);
    expect((await lab.exec(`exec 3<${path}`)).code).not.toBe(0);
  } finally {
    await lab.run("printf serio0 > /sys/bus/serio/drivers/atkbd/bind; udevadm settle");
  }
});
