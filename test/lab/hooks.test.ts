import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";

const lab = useLab();

// The usual way to reset an AMD graphics card.
const HOOK = `#!/bin/sh
echo "$1" >> /run/lab/hook.log
[ "$1" = prepare ] || exit 0
echo 1 > "$VHOTPLUG_SYS_PATH/remove"
echo 1 > /sys/bus/pci/rescan
`;

test("a card that its prepare hook removes and rescans goes to its VM, with one run of the hook", async () => {
  await lab.writeFile("/run/lab/hook", HOOK, 0o755);
  const card = await lab.plugNic(0);
  const inodeBefore = await lab.run(["stat", "-Lc%i", card.sysPath]);
  const vm = await lab.startVm("work", { rootPorts: 1 });
  const pciPassthrough = [{ targetVm: "work", hook: "/run/lab/hook", allow: [{ address: card.address }] }];
  await lab.startDaemon({ config: { vms: [vm.config], pciPassthrough } });

  await expect.poll(() => vm.devices()).toMatchObject([{ type: "vfio-pci", host: card.address }]);
  expect(await lab.run(["stat", "-Lc%i", card.sysPath])).not.toBe(inodeBefore);
  expect(await card.driver()).toBe("vfio-pci");
  expect(await lab.run("cat /run/lab/hook.log")).toBe("prepare\nadd");
});

const MOUNTING_HOOK = `#!/bin/sh
case $1 in
  prepare)
    mount --mkdir -t tmpfs "$VHOTPLUG_SERIAL" /run/lab/mounted
    echo "$HOME" > /etc/written-by-hook
    sleep 600 & echo $! > /run/lab/left-running
    yes "$(printf %1000s)" | head -c 8M && du -sm /run/vhotplug/vhotplug-run-* > /run/lab/stored
    echo mounted > /dev/stderr ;;
  add) sleep 600 & echo $! > /run/lab/stuck; wait ;;
  remove) echo "still busy"; exit 3 ;;
esac
`;

test("a hook runs as in root's shell, and ends at its timeout or with the daemon, which keeps its sandbox", async () => {
  // systemd would expand both.
  const hook = `/run/lab/my \${HOME} %n`;
  await lab.writeFile(hook, MOUNTING_HOOK, 0o755);
  const vm = await lab.startVm("work");
  const usbPassthrough = [{ targetVm: "work", hook, allow: [{ interfaceClass: "hid" }] }];
  const config = { vms: [vm.config], usbPassthrough, general: { hookTimeout: 6 } };
  const daemon = await lab.startDaemon({ config });
  const isRunning = async (name) => lab.exists(`/proc/${await lab.attribute(`/run/lab/${name}`)}`);
  const keyboard = await lab.plugUsb("kbd", { serial: "first" });

  await daemon.waitForLog("add did not finish in 6 s");
  await daemon.waitForLog("remove exited with 3: still busy");
  expect(daemon.log()).toContain("prepare: mounted");
  expect(await lab.readFile("/run/lab/stored")).toMatch(/^1\s/);
  expect(await lab.readFile("/proc/1/mounts")).toContain("first /run/lab/mounted");
  expect(await lab.run("cat /etc/written-by-hook; rm /etc/written-by-hook; umount /run/lab/mounted")).toBe("/root");
  expect(await lab.readFile(`/proc/${daemon.pid}/status`)).toMatch(/NoNewPrivs:\s1\nSeccomp:\s2/);
  expect([await isRunning("stuck"), await isRunning("left-running")]).toEqual([false, true]);

  await lab.run("kill $(cat /run/lab/left-running)");
  await keyboard.unplug();
  await daemon.waitForLog("Reloaded", { from: await daemon.reload({ ...config, general: { hookTimeout: 600 } }) });
  await lab.plugUsb("kbd", { serial: "second" });
  await expect.poll(() => isRunning("stuck")).toBe(true);
  await daemon.kill9();
  expect([await isRunning("stuck"), await isRunning("left-running")]).toEqual([false, true]);
  await lab.run("kill $(cat /run/lab/left-running); rm /etc/written-by-hook; umount /run/lab/mounted");
});
