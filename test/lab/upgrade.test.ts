import { readdirSync, readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { useLab } from "./harness/index.ts";
import { arrange, footprint } from "./upgrade-setup.ts";

const lab = useLab({ shared: true });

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

let scene: Awaited<ReturnType<typeof arrange>>;

beforeAll(async () => {
  scene = await arrange(lab);
}, 300_000);

const nodesOf = (...devices) => devices.map(({ node }) => node).sort();
const succeed = async (request) => expect(await lab.api(request)).toEqual({ result: "ok" });

/** Starts this build. `expected` has the state of each device of the scene. */
async function expectSmoothStart(expected) {
  const before = await footprint(lab, scene);
  scene.daemon = await lab.startDaemon();
  const states = async () => {
    const { devices } = await lab.api({ action: "status" });
    const stateOf = ({ sysName, address }) => devices.find(({ sys_name }) => sys_name === (sysName ?? address)).state;
    return Object.fromEntries(Object.keys(expected).map((name) => [name, stateOf(scene[name])]));
  };
  await expect.poll(states).toEqual(expected);
  expect(await scene.play.openUsbNodes()).toEqual([]);
  await succeed({ action: "usb_resume" });
  await expect.poll(() => scene.play.openUsbNodes()).toEqual([scene.suspended.node]);
  expect(await footprint(lab, scene)).toBe(before);
  expect(scene.daemon.log()).not.toMatch(/WARN|ERROR|Detached/);
}

/** The remembered VM and the remembered answer still apply. */
async function replugRemembered() {
  await Promise.all([scene.chosen.unplug(), scene.allowedAlways.unplug()]);
  scene.chosen = await lab.plugUsb("kbd", { port: 1, serial: "S1" });
  scene.allowedAlways = await lab.plugUsb("kbd", { port: 4, serial: "S4" });
  await expect.poll(() => scene.work.openUsbNodes()).toContain(scene.chosen.node);
  await expect.poll(() => scene.allowedAlways.drivers()).toEqual(["usbhid"]);
}

const IN_FIXTURES = {
  card: "attached",
  chosen: "attached",
  detached: "detached",
  suspended: "suspended",
  allowedAlways: "host",
  allowedOnce: "host",
};

test("an upgrade from the last release replugs nothing, forgets nothing and lets no stranger in", async () => {
  const { work, lentOnce, stranger } = scene;
  await scene.daemon.stop();
  await expectSmoothStart({
    ...IN_FIXTURES,
    disk: "attached",
    lentOnce: "attached",
    lentAlways: "attached",
    stranger: "asking",
  });
  expect(await work.openUsbNodes()).toEqual(nodesOf(scene.chosen, lentOnce, scene.lentAlways));
  expect(await lab.attribute(`${stranger.sysPath}/authorized`)).toBe("0");

  await replugRemembered();
  await Promise.all([lentOnce.unplug(), scene.lentAlways.unplug()]);
  const lentAgain = await lab.plugUsb("kbd", { port: 7, serial: "S7" });
  await expect.poll(() => work.openUsbNodes()).toEqual(nodesOf(scene.chosen, lentAgain));
  await lentAgain.unplug();
  await expect.poll(() => work.usbDescriptors()).toEqual([scene.chosen.node]);
});

test("so does a start on the earliest files of format version 1", async () => {
  const { work, card } = scene;
  await succeed({ action: "usb_suspend", vm: "play" });
  await scene.daemon.kill9();
  await installFixtures(Object.keys(IN_FIXTURES).map((name) => scene[name]));
  await expectSmoothStart(IN_FIXTURES);
  await replugRemembered();

  await work.kill();
  await succeed({ action: "pci_release", address: card.address });
  expect(await card.driver()).toBe("e1000");
  expect(await lab.run("cat /run/lab/hook.log")).toBe("prepare\nadd\nremove\nunprepare");
});
