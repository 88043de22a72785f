import { expect, test } from "vitest";
import { useLab, waitFor } from "./harness/index.ts";
import { defineDomain, startLibvirtd } from "./harness/vms/libvirt.ts";
import { filesOf, inputNodeOf, openableBy } from "./libvirt-qemu.ts";

const EV_KEY = 1;
const KEY_CODES = { a: 30, b: 48, c: 46, d: 32, e: 18, ctrl: 29, meta_l: 125, left: 272 };
const TRY_GRAB = "import fcntl, sys; fcntl.ioctl(open(sys.argv[1]), 0x40044590, 1)";
const KEEP_GRAB =
  "import fcntl, signal, sys; f = open(sys.argv[1]); fcntl.ioctl(f, 0x40044590, 1); print(1); signal.pause()";
const PRINT_KEYS = `
import json, struct, sys
device = open(sys.argv[1], "rb", buffering=0)
print("open")
while True:
  event = dict(zip(["type", "code", "value"], struct.unpack("16xHHi", device.read(24))))
  if event["type"] == 1 and event["value"] < 2: print(json.dumps(event))`;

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
  return { unplug: () => device.unplug(), node: await inputNodeOf(lab, device) };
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
  return { guest, config: guest.config, events, got, expectToGet };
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

  // As a key remapper would.
  const remapper = await lab.spawn(["python3", "-uc", KEEP_GRAB, keyboard.node]);
  await waitFor("the grab", () => remapper.output.stdout);
  const attach = await lab.exec(["vhotplugcli", "-t", "unix", "evdev", "attach", keyboard.node, "--vm", "games"]);
  expect(attach.stdout + attach.stderr).toContain("another program has grabbed");
});

test("a key or button that is held during a switch is released on the side that loses it", async () => {
  const games = await startGuest("games");
  await games.guest.qmp("device_add", { driver: "usb-mouse" });
  const inGuest = [games.events, await games.guest.recordInput(/Mouse/)];
  const config = configFor(games);
  const daemon = await lab.startDaemon({ config });
  const devices = [await plug("kbd"), await plug("mouse")];
  const onHost = [];
  for (const { node } of devices) {
    const { output } = await lab.spawn(["python3", "-uc", PRINT_KEYS, node]);
    await waitFor("the host's reader", () => output.stdout);
    onHost.push(async () => output.stdout.match(/{.*}/g)?.map((line) => JSON.parse(line)) ?? []);
  }
  const set = (key, down) =>
    lab.qmp.execute("input-send-event", {
      events: [
        { type: "key", data: { down, key: { type: "qcode", data: key } } },
        { type: "btn", data: { down, button: "left" } },
      ],
    });
  const switchWhileHolding = async (key, loser, ...flags) => {
    const isDown = async (events, code) =>
      (await events()).findLast((event) => event.type === EV_KEY && event.code === code)?.value > 0;
    const down = () => Promise.all([isDown(loser[0], KEY_CODES[key]), isDown(loser[1], KEY_CODES.left)]);
    await set(key, true);
    await expect.poll(down).toEqual([true, true]);
    await switchTo(...flags);
    await expect.poll(down).toEqual([false, false]);
    await set(key, false);
  };
  await settled("games", ...devices);

  await switchWhileHolding("ctrl", inGuest, "--to-host");
  await switchWhileHolding("meta_l", onHost, "--vm", "games");
  await expectGrabbed(true, ...devices);

  // A virtio input device takes the keyboard at once, whatever is down.
  await switchTo("--to-host");
  await daemon.reload({ ...config, evdevPassthrough: [{ ...config.evdevPassthrough[0], inputLinux: false }] });
  await switchWhileHolding("meta_l", onHost, "--vm", "games");
  await expectGrabbed(true, ...devices);
});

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
  expect(await openableBy(lab, domain, [keyboard.node, mouse.node])).toEqual([]);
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
});

test("a domain's own entry is left alone once its keyboard was unplugged, and its neighbour can still leave", async () => {
  await startLibvirtd(lab);
  const domain = await defineDomain(lab, "games");
  let [keyboard, mouse] = [await plug("kbd"), await plug("mouse")];
  for (const kind of ["kbd", "mouse"]) {
    const link = await waitFor("its link", async () => (await lab.exec(`ls /dev/input/by-id/*-event-${kind}`)).stdout);
    await lab.writeFile("/run/lab/input.xml", `<input type='evdev'><source dev='${link.trim()}'/></input>`);
    await domain.virsh("attach-device", "/run/lab/input.xml", "--config");
  }
  await domain.virsh("start");
  await lab.startDaemon({ config: configFor(domain) });
  await settled("games", keyboard, mouse);
  const [fd] = Object.entries(await filesOf(lab, domain)).find(([, path]) => path === keyboard.node);

  await keyboard.unplug();
  await settled("games", mouse);
  await lab.run("truncate -s 1M /run/lab/own.img; chmod 666 /run/lab/own.img");
  await domain.virsh("attach-disk", "/run/lab/own.img", "vdz", "--live");
  expect((await filesOf(lab, domain))[fd]).toBe("/run/lab/own.img");
  keyboard = await plug("kbd");
  await settled("games", keyboard, mouse);
  await expectGrabbed(true, keyboard, mouse);

  await lab.exec(["vhotplugcli", "-t", "unix", "switch", "desk", "--to-host"]);
  expect((await filesOf(lab, domain))[fd]).toBe("/run/lab/own.img");
  await expectGrabbed(false, keyboard, mouse);
});
