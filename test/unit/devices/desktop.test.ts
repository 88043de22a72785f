// NVIDIA's driver and systemd are imitated here. The lab has a real display manager.
import { existsSync, mkdirSync, rmSync, symlinkSync } from "node:fs";
import { basename, join } from "node:path";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { vfioHandover } from "../../../src/devices/pci/vfio.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";
import { FakePciBus, put } from "../../fakes/pci-bus.ts";

const machine = vi.hoisted(() => ({ bus: null, run: null, openers: [] }));

vi.mock("node:fs", async (original) => {
  const fs = await original();
  return { ...fs, promises: { ...fs.promises, writeFile: (path, value) => machine.bus.write(path, value) } };
});
vi.mock("node:timers/promises", () => ({ setTimeout: async () => {} }));
vi.mock("../../../src/common/run.ts", async (original) => ({
  ...(await original()),
  run: async (program, args) => ({ exitCode: 0, stdout: "", stderr: "", ...machine.run(program, args) }),
}));
vi.mock("../../../src/linux/open-files.ts", async (original) => ({
  ...(await original()),
  openersOf: (nodes) => new Map(nodes.map((node) => [node, machine.openers.filter((opener) => opener.node === node)])),
}));

const DM = "display-manager.service";
const OPTIONS = { live: false, returnsToHost: true, stopsDesktop: true };
const HOLDERS = { nvidia_drm: "nvidia_modeset", nvidia_modeset: "nvidia", nvidia_uvm: "nvidia" };
let bus: FakePciBus;
let openJournal = memoryJournals();
/** Every change to the host, in order. */
let changes: string[];
/** What `systemctl show` prints for each unit that is not simply inactive. */
let units: Record<string, string>;
let busyModules: string[];

const moduleFolder = (name) => join(bus.sys, "module", name);
const moduleFiles = (name) => [moduleFolder(name), join(moduleFolder(HOLDERS[name]), "holders", name)];
const load = (name) => moduleFiles(name).map((path) => mkdirSync(path, { recursive: true }));

function run(program, args) {
  const last = args.at(-1);
  if (args[0] === "show") return { stdout: units[last] ?? "ActiveState=inactive\nJob=\n" };
  if (args[0] === "show-seat") return { stdout: "1 2\n" };
  if (args[0] === "show-session") return { stdout: args[1] === "1" ? "tty\n" : "wayland\n" };
  if (program === "rmmod" && busyModules.includes(last)) return { exitCode: 1, stderr: "it is in use" };
  if (args[0] !== "reset-failed") changes.push([program, ...args.filter((arg) => arg[0] !== "-")].join(" "));
  if (program === "rmmod") for (const path of moduleFiles(last)) rmSync(path, { recursive: true });
  if (program === "modprobe") load(last);
  if (args[0] === "stop") for (const unit of args.slice(1)) delete units[unit];
  if (args[0] === "terminate-session") machine.openers = [];
}

/** Each call stands for a new daemon. */
function handover() {
  const system = { sys: bus.sys, dev: bus.dev, udevData: bus.udevData, nodeTimeoutMs: 1000, closeTimeoutMs: 0 };
  return vfioHandover({ general: () => ({ modprobe: "modprobe" }), log: memoryLog(), openJournal }, system);
}

async function take(card, options = OPTIONS) {
  await handover().begin(card, options);
  await handover().take(card, options);
}

async function giveBack(card) {
  await handover().release(card);
  await handover().end(card);
}

function addNode(card, name) {
  const folder = join(card.sysPath, name);
  put(join(folder, "dev"));
  put(join(folder, "uevent"), `DEVNAME=${name}\n`);
  mkdirSync(join(bus.sys, "class/drm"), { recursive: true });
  if (name.startsWith("dri")) symlinkSync(folder, join(bus.sys, "class/drm", basename(name)));
  return (program, pid = 2 ** 30) => machine.openers.push({ node: `/dev/${name}`, program, pid });
}

function nvidiaCard(version = "550.163.01") {
  Object.keys(HOLDERS).forEach(load);
  put(join(moduleFolder("nvidia"), "version"), version);
  put(join(moduleFolder("nvidia_drm"), "parameters/modeset"), "Y\n");
  put(join(bus.driverFolder("nvidia"), "module"));
  return bus.plug("0000:01:00.0", { driver: "nvidia" });
}

beforeEach(() => {
  // Should a call get past the mock, it must not find this machine's systemctl.
  vi.stubEnv("PATH", "/nonexistent");
  bus = new FakePciBus();
  bus.load("vfio-pci");
  put(join(bus.root, "run/systemd/system/unit"));
  bus.beforeWrite = (path) => {
    if (path.endsWith("/unbind")) changes.push("unbind");
    // The driver's folder lists its cards.
    if (path.endsWith("nvidia/bind")) put(join(bus.driverFolder("nvidia"), "0000:01:00.0"));
  };
  Object.assign(machine, { bus, run, openers: [] });
  [openJournal, changes, busyModules, units] = [memoryJournals(), [], [], { [DM]: "ActiveState=active\n" }];
});

afterEach(() => bus.close());

test("NVIDIA's services and modules go before the unbind, and a later daemon brings them back", async () => {
  const card = nvidiaCard();
  units["nvidia-persistenced.service"] = "ActiveState=active\n";
  await take(card);
  await giveBack(card);
  expect(changes).toEqual([
    `systemctl stop ${DM} nvidia-persistenced.service`,
    ...["rmmod nvidia_drm", "rmmod nvidia_modeset", "rmmod nvidia_uvm", "unbind", "unbind"],
    ...["modprobe nvidia_uvm", "modprobe nvidia_modeset", "modprobe nvidia_drm"],
    ...[`systemctl start ${DM}`, "systemctl start nvidia-persistenced.service"],
  ]);
  expect(bus.driverOf(card)).toBe("nvidia");
});

test("a module that a desktop on another card keeps loaded refuses the start, unless the driver can cope", async () => {
  const card = nvidiaCard();
  addNode(bus.plug("0000:02:00.0", { driver: "nvidia", group: 8 }), "dri/card1")("gnome-shell");
  busyModules = ["nvidia_drm", "nvidia_modeset"];
  await expect(take(card)).rejects.toThrow("nvidia_drm cannot be unloaded (it is in use)");
  expect(changes).toEqual([]);

  put(join(moduleFolder("nvidia"), "version"), "580.105.08");
  put(join(bus.driverFolder("nvidia"), "0000:02:00.0"));
  await take(card);
  expect(bus.driverOf(card)).toBe("vfio-pci");
  expect(existsSync(moduleFolder("nvidia_uvm"))).toBe(true);
});

test("of two NVIDIA cards that leave at once, neither is unbound with nvidia_drm loaded", async () => {
  const cards = [nvidiaCard(), bus.plug("0000:02:00.0", { driver: "nvidia", group: 8 })];
  put(join(bus.driverFolder("nvidia"), "0000:02:00.0"));
  const wouldHang = [];
  const write = bus.write.bind(bus);
  bus.write = async (path, value) => {
    if (path.endsWith("/unbind")) {
      if (value === cards[1].address) await new Promise((resolve) => setTimeout(resolve, 100));
      wouldHang.push(existsSync(moduleFolder("nvidia_drm")));
    }
    return write(path, value);
  };
  const daemon = handover();
  await Promise.all(cards.map((card) => daemon.take(card, OPTIONS)));
  expect(wouldHang).toEqual([false, false]);
});

test.each([
  ["is off", "ActiveState=inactive\nJob=\n", []],
  ["is queued at boot", "ActiveState=inactive\nJob=117\n", [`systemctl stop ${DM}`, `systemctl start ${DM}`]],
])("a display manager that %s is left as it was", async (_state, shown, expected) => {
  units[DM] = shown;
  const card = bus.plug("0000:01:00.0");
  await take(card);
  await giveBack(card);
  expect(changes.filter((change) => change !== "unbind")).toEqual(expected);
});

test.each([
  ["disconnected", "ActiveState=inactive\nJob=117\n", true],
  ["connected", "ActiveState=inactive\nJob=117\n", false],
  ["disconnected", "ActiveState=active\n", false],
])("beside a card whose port is %s, a display manager with %j is stopped: %s", async (status, shown, isStopped) => {
  units[DM] = shown;
  const other = bus.plug("0000:00:02.0", { group: 8 });
  addNode(other, "dri/card1");
  put(join(other.sysPath, "dri/card1/card1-HDMI-A-1/status"), `${status}\n`);
  await take(bus.plug("0000:01:00.0"));
  expect(changes.includes(`systemctl stop ${DM}`)).toBe(isStopped);
});

test("the desktop waits for the last of two cards", async () => {
  const cards = [1, 2].map((n) => bus.plug(`0000:0${n}:00.0`, { group: n }));
  for (const card of cards) await take(card);
  await giveBack(cards[0]);
  expect(changes).not.toContain(`systemctl start ${DM}`);
  await giveBack(cards[1]);
  expect(changes.at(-1)).toBe(`systemctl start ${DM}`);
});

test("a graphical session that outlives its display manager is ended, and a text login is not", async () => {
  const card = bus.plug("0000:01:00.0");
  addNode(card, "dri/card0")("kwin_wayland");
  await take(card);
  expect(changes).toEqual([`systemctl stop ${DM}`, "loginctl terminate-session 2", "unbind"]);
});

test("the desktop is started although a function cannot return, and again once it has", async () => {
  const card = bus.plug("0000:01:00.0");
  await take(card);
  const starts = () => changes.filter((change) => change.includes("start")).length;
  const daemon = handover();
  bus.refusing.add("e1000");
  for (const _ of [1, 2]) await expect(daemon.release(card)).rejects.toThrow("cannot bind e1000");
  expect(starts()).toBe(1);
  bus.refusing.clear();
  await giveBack(card);
  expect(starts()).toBe(2);
});

test("sound servers do not hold up a card, and other programs on the same node do", async () => {
  const card = bus.plug("0000:01:00.1", { driver: "snd_hda_intel" });
  const openBy = addNode(card, "snd/controlC0");
  for (const program of ["pipewire", "wireplumber", "alsactl", "pulseaudio", "mixer"]) openBy(program);
  await expect(take(card, { live: false, returnsToHost: true })).rejects.toThrow(/^mixer \(pid \d+\) has \S+ open;/);
  machine.openers.pop();
  await take(card, { live: false, returnsToHost: true });
  expect(changes).toEqual(["unbind"]);
});
