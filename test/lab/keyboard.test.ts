import { expect, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";
import { defineDomain, startLibvirtd } from "./harness/vms/libvirt.ts";

const EV_KEY = 1;
const KEY_CODES = { a: 30, b: 48, c: 46, d: 32, e: 18 };
const TRY_GRAB = "import fcntl, sys; fcntl.ioctl(open(sys.argv[1]), 0x40044590, 1)";

const lab = useLab();

const configFor = (...vms) => ({
  vms: vms.map(({ config }) => config),
  evdevPassthrough: [
    {
      allowedVms: vms.map(({ config }) => config.name),
      chooseVm: "running",
      tag: "desk",
      includeUsb: true,
      inputLinux: true,
      allow: [{ name: "QEMU.*USB (Keyboard|Mouse)" }],
    },
  ],
  general: { api: { transports: ["unix"] } },
});

const switchTo = (...flags) => lab.run(["vhotplugcli", "-t", "unix", "switch", "desk", ...flags]);
const pressHotkey = () => lab.sendKey("ctrl", "ctrl_r");

async function plug(kind) {
  const device = await lab.plugUsb(kind);
  const name = await waitFor("its input node", async () => {
    const { stdout } = await lab.exec(`ls -d ${device.sysPath}/*/*/input/input*/event*`);
    return stdout.match(/event\d+/)?.[0];
  });
  return { unplug: () => device.unplug(), node: `/dev/input/${name}` };
}

/** Waits until the daemon has moved both devices. A test for a grab could get in the way of QEMU's own. */
async function settled(vm, ...devices) {
  const inVm = async () =>
    (await lab.api({ action: "evdev_list" })).evdev_devices
      .filter((one) => one.vm === vm)
      .map((one) => one.device_node);
  await expect.poll(async () => (await inVm()).sort()).toEqual(devices.map(({ node }) => node).sort());
}

/** The kernel lets only one program grab a device, and gives the host's other programs no input meanwhile. */
async function isGrabbed({ node }) {
  const { code, stderr } = await lab.exec(["python3", "-c", TRY_GRAB, node]);
  if (code !== 0) expect(stderr).toContain("busy");
  return code !== 0;
}

async function expectGrabbed(grabbed, ...devices) {
  for (const device of devices) await expect.poll(() => isGrabbed(device)).toBe(grabbed);
}

/** The lab's guests have no PS/2 controller, so input-linux types on an emulated USB keyboard. */
async function startGuest(name) {
  const guest = await lab.startGuest(name);
  await guest.qmp("device_add", { driver: "usb-kbd", id: "keys" });
  const events = await guest.recordInput(/Keyboard/);
  const got = async (key) => (await events()).some(({ type, code }) => type === EV_KEY && code === KEY_CODES[key]);
  const expectToGet = (key) => waitFor(`${key} in ${name}`, () => lab.sendKey(key).then(() => got(key)), 25_000);
  return { guest, config: guest.config, got, expectToGet };
}

test("keys go to whichever guest runs, and the hotkey moves them to the host and back, also after a replug", async () => {
  const [games, work] = [await startGuest("games"), await startGuest("work")];
  await lab.startDaemon({ config: configFor(games, work) });
  let [keyboard, mouse] = [await plug("kbd"), await plug("mouse")];
  await games.expectToGet("a");

  expect(await switchTo()).toContain("Switched to work");
  await work.expectToGet("b");
  expect([await work.got("a"), await games.got("b")]).toEqual([false, false]);

  await work.guest.kill();
  await games.expectToGet("c");

  await keyboard.unplug();
  await mouse.unplug();
  await settled("games");
  [mouse, keyboard] = [await plug("mouse"), await plug("kbd")];
  await settled("games", keyboard, mouse);
  await pressHotkey();
  await expectGrabbed(false, keyboard, mouse);
  await lab.sendKey("d");
  await pressHotkey();
  await games.expectToGet("e");
  expect(await games.got("d")).toBe(false);
  await expectGrabbed(true, keyboard, mouse);

  await switchTo("--to-host");
  await expectGrabbed(false, keyboard, mouse);
}, 240_000);

test("a libvirt domain takes the keyboard and mouse, has the hotkey after a replug, and gives them back", async () => {
  await startLibvirtd(lab);
  const domain = await defineDomain(lab, "games");
  const daemon = await lab.startDaemon({ config: configFor(domain) });
  let [keyboard, mouse] = [await plug("kbd"), await plug("mouse")];
  await domain.virsh("start");
  await settled("games", keyboard, mouse);
  await expectGrabbed(true, keyboard, mouse);

  await keyboard.unplug();
  await mouse.unplug();
  await settled("games");
  [mouse, keyboard] = [await plug("mouse"), await plug("kbd")];
  await settled("games", keyboard, mouse);
  await expectGrabbed(true, keyboard, mouse);
  await pressHotkey();
  await expectGrabbed(false, keyboard, mouse);

  await switchTo("--to-host");
  const entriesOfUnplugged = (await domain.virsh("dumpxml")).match(/<input type='evdev'>/g);
  expect(entriesOfUnplugged).toHaveLength(2);
  await switchTo("--vm", "games");
  await expectGrabbed(true, keyboard, mouse);
  await lab.run(["vhotplugcli", "-t", "unix", "evdev", "detach", mouse.node]);
  expect([await isGrabbed(keyboard), await isGrabbed(mouse)]).toEqual([true, false]);
  await switchTo("--to-host");
  await expectGrabbed(false, keyboard, mouse);
  expect(daemon.log()).not.toContain("dead entry");
}, 240_000);
