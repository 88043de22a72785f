import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { arrange } from "./upgrade-setup.ts";

const lab = useLab();

const FIXTURES = new URL("../fixtures/format-1/", import.meta.url);

/** Replaces all that the daemon has stored. An id ends in an inode number, which differs from run to run. */
async function installFixtures(devices) {
  const inodes = await lab.run(["stat", "-Lc%i", ...devices.map(({ sysPath }) => sysPath)]);
  const names = devices.map(({ sysName, address }) =>
    address ? `pci-${address.replace(/\W/g, "_")}` : `usb-${sysName}`,
  );
  await lab.run("rm -f /run/vhotplug/*.jsonl /var/lib/vhotplug/vhotplug.state*");
  for (const file of readdirSync(FIXTURES)) {
    let text = readFileSync(new URL(file, FIXTURES), "utf8");
    for (const [index, inode] of inodes.split("\n").entries()) {
      text = text.replace(new RegExp(`"${names[index]}-\\d+"`, "g"), `"${names[index]}-${inode}"`);
    }
    await lab.writeFile(`${file.endsWith(".jsonl") ? "/run/vhotplug" : "/var/lib/vhotplug"}/${file}`, text);
  }
}

test("a daemon that starts on the files of format version 1 replugs nothing and forgets nothing", async () => {
  const { daemon, work, play, card, ...usb } = await arrange(lab);
  await daemon.kill9();
  await installFixtures([card, ...Object.values(usb)]);
  // A replug would give QEMU new descriptors, and a deauthorization would give the host's keyboards new input devices.
  const footprint = () =>
    lab.run(`
      find /proc/${work.pid}/fd -lname '*/bus/usb/*' -o -lname '*vfio*' | xargs stat -c '%n %i'
      ls /sys/class/input; cat /run/lab/hook.log`);
  const before = await footprint();

  const upgraded = await lab.startDaemon();
  const states = async () => {
    const { devices } = await lab.api({ action: "status" });
    const stateOf = (name) => devices.find(({ sys_name }) => sys_name === name).state;
    return [card.address, ...Object.values(usb).map(({ sysName }) => sysName)].map(stateOf);
  };
  await expect.poll(states).toEqual(["attached", "attached", "detached", "suspended", "host", "host"]);
  expect(await lab.api({ action: "usb_resume" })).toEqual({ result: "ok" });
  expect([await work.openUsbNodes(), await play.openUsbNodes()]).toEqual([[usb.chosen.node], [usb.suspended.node]]);
  expect(await footprint()).toBe(before);
  expect(upgraded.log()).not.toMatch(/WARN|ERROR|Detached/);

  await Promise.all([usb.chosen.unplug(), usb.allowedAlways.unplug()]);
  const chosen = await lab.plugUsb("kbd", { port: 1, serial: "S1" });
  const allowed = await lab.plugUsb("kbd", { port: 4, serial: "S4" });
  await expect.poll(() => work.openUsbNodes()).toEqual([chosen.node]);
  await expect.poll(() => allowed.drivers()).toEqual(["usbhid"]);

  await work.kill();
  expect(await lab.api({ action: "pci_release", address: card.address })).toEqual({ result: "ok" });
  expect(await card.driver()).toBe("e1000");
  expect(await lab.run("cat /run/lab/hook.log")).toBe("prepare\nadd\nremove\nunprepare");
});
