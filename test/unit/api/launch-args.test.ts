import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { launchArgs } from "../../../src/api/actions/launch.ts";
import { linkPattern } from "../../fakes/device-files.ts";
import { evdevDevice, pciDevice } from "../../fakes/devices.ts";
import { crosvmProgram, ScriptedCrosvm } from "../../fakes/hypervisors/crosvm.ts";
import { memoryLog } from "../../fakes/memory.ts";
import { load, rule } from "../config/support.ts";

vi.mock("../../../src/linux/sysfs.ts", async (original) => ({ ...(await original()), requirePresent() {} }));

const folder = mkdtempSync(join(tmpdir(), "launch-"));
afterAll(() => rmSync(folder, { recursive: true }));

function table(name, owners = {}) {
  writeFileSync(join(folder, name), "");
  return { targetVm: "gui", acpiTable: join(folder, name), ...owners };
}

const view = (device, { order = 0, rule = {}, vms = ["gui"], ...rest } = {}) => ({
  device,
  verdict: { to: "vm", vms, order, rule },
  vm: null,
  detached: false,
  ...rest,
});
const card = (bus, options) => view(pciDevice({ address: `0000:0${bus}:00.0` }), options);
const nvidia = (options) =>
  view(pciDevice({ vendorId: "10de", deviceClass: 3 }), { rule: { autoOvmf: true }, ...options });
const ovmf = { ovmfCode: "/fw/code.fd", ovmfVars: "/fw/vars.fd" };

const policyOf = async (file) =>
  (await load({ vms: [{ name: "gui", type: "qemu", socket: "/gui" }], ...file })).config.policy;
const NO_RULES = await policyOf({});

function setUp(
  views,
  { type = "qemu", socket = join(folder, "absent"), general = ovmf, acpiTables = [], policy = NO_RULES } = {},
) {
  const control = { devices: () => views, prepareStart: vi.fn(async () => {}) };
  const log = memoryLog();
  const config = { vms: [{ name: "gui", type, socket }], general, acpiTables, policy };
  const line = async (request) => (await launchArgs({ config, control, log }, { vm: "gui", ...request })).join(" ");
  return { control, log, line };
}

test("with sameSlot a card's functions share a slot, and function 0 gets the ROM", async () => {
  const options = { rule: { sameSlot: true, romFile: "/a,b.rom" } };
  const { line } = setUp(["0", "1"].map((n) => view(pciDevice({ address: `0000:01:00.${n}` }), options)));
  const places = async (request) => (await line(request)).match(/(?<=id=vhp-pci-\d,)\S+/g);
  expect(await places({ qemu_bus_prefix: "rp" })).toEqual(["bus=rp0,addr=0.0,romfile=/a,,b.rom", "bus=rp0,addr=0.1"]);
  expect(await places({})).toEqual(["addr=1e.0,romfile=/a,,b.rom", "addr=1e.1"]);
});

test("QEMU gets firmware, cards by selector and then address, tables, and input devices", async () => {
  const views = [
    view(evdevDevice({ sysName: "event2", sysPath: "/sys/devices/a-b/event2" })),
    view(evdevDevice({ sysName: "event7", sysPath: "/sys/devices/a/event7" }), { order: 5 }),
    card(4, { order: 1 }),
    card(3, { order: 1, rule: { qemuUseRootBus: true } }),
    nvidia({ order: 2 }),
    card(5, { vms: ["net"] }),
    card(6, { verdict: { to: "companion" } }),
  ];
  const { line, control } = setUp(views, { acpiTables: [table("NHLT"), { ...table("other"), targetVm: "net" }] });
  expect((await line({ qemu_bus_prefix: "rp", qemu_bus_start_index: 3 })).split(/ (?=-)/)).toEqual([
    "-drive if=pflash,format=raw,unit=0,readonly=on,file=/fw/code.fd",
    "-drive if=pflash,format=raw,unit=1,readonly=on,file=/fw/vars.fd",
    "-device vfio-pci,host=0000:03:00.0,multifunction=on,id=vhp-pci-3",
    "-device vfio-pci,host=0000:04:00.0,multifunction=on,id=vhp-pci-4,bus=rp4",
    "-device vfio-pci,host=0000:01:00.0,multifunction=on,id=vhp-pci-5,bus=rp5",
    `-acpitable file=${folder}/NHLT`,
    expect.stringMatching(`^-device virtio-input-host-pci,evdev=${linkPattern(views[1].device)},id=vhp-evdev-3$`),
    expect.stringMatching(`^-device virtio-input-host-pci,evdev=${linkPattern(views[0].device)},id=vhp-evdev-4$`),
  ]);
  expect(control.prepareStart).toHaveBeenCalledExactlyOnceWith("gui");
});

test("crosvm and cloud-hypervisor get their own spellings, which a shell leaves as they are", async () => {
  const keyboard = evdevDevice();
  const crosvm = await setUp([card(1), view(keyboard)], { type: "crosvm" }).line();
  expect(crosvm.replace(new RegExp(linkPattern(keyboard)), "LINK")).toBe(
    "--vfio /sys/bus/pci/devices/0000:01:00.0,iommu=viommu --input evdev[path=LINK]",
  );
  writeFileSync(join(folder, "evdevp"), "");
  expect(execFileSync("sh", ["-c", 'printf "%s " $0', crosvm], { cwd: folder, encoding: "utf8" })).toBe(`${crosvm} `);
  const { line } = setUp([card(1)], { type: "cloud-hypervisor" });
  expect(await line({ qemu_bus_prefix: "rp" })).toBe("--device path=/sys/bus/pci/devices/0000:01:00.0");
});

test("cloud-hypervisor gets --device once for all its cards, and not at all without any", async () => {
  const lineFor = (cards) => setUp(cards, { type: "cloud-hypervisor" }).line();
  expect(await lineFor([card(1), card(2)])).toBe(
    "--device path=/sys/bus/pci/devices/0000:01:00.0 path=/sys/bus/pci/devices/0000:02:00.0",
  );
  expect(await lineFor([])).toBe("");
});

test("only Ghaf's fork of crosvm gets removable cards, as the VM or else its program tells", async () => {
  const fork = join(folder, "ghaf-crosvm");
  symlinkSync(crosvmProgram, fork);
  const policy = await policyOf({ pciPassthrough: [rule("gui", { deviceClass: 3 }, { crosvmUseRootBus: true })] });
  const views = [nvidia({ rule: { ...policy.pci.entries[0].rule, autoOvmf: true } }), card(2)];
  const lineWith = (crosvm, more) =>
    setUp(views, { type: "crosvm", general: { crosvm }, acpiTables: [table("NHLT")], policy, ...more }).line();
  const vfio = (bus) => `--vfio /sys/bus/pci/devices/0000:0${bus}:00.0,iommu=viommu`;
  const plain = `${vfio(1)} ${vfio(2)} --acpi-table ${folder}/NHLT`;
  const removable = `--vfio-isolate-hotplug ${vfio(1)} ${vfio(2)},removable=true --acpi-table ${folder}/NHLT`;

  expect(await lineWith(fork)).toBe(removable);
  expect(await lineWith(fork, { policy: NO_RULES })).toBe(plain);
  expect(await lineWith(crosvmProgram)).toBe(plain);
  expect(await lineWith(join(folder, "absent"))).toBe(plain);

  const vm = new ScriptedCrosvm();
  onTestFinished(() => vm.close());
  await vm.start({ fork: true });
  expect(await lineWith(crosvmProgram, { socket: vm.socket })).toBe(removable);
  await vm.set({ fork: false });
  expect(await lineWith(fork, { socket: vm.socket })).toBe(plain);
});

test("a detached card is left out, but keeps its number and its firmware", async () => {
  const line = await setUp([nvidia({ detached: true }), card(2)]).line({ qemu_bus_prefix: "rp" });
  expect(line).toMatch(/^-drive .*vars.fd -device vfio-pci,host=0000:02:00.0,multifunction=on,id=vhp-pci-1,bus=rp1$/);
});

test("firmware needs both the rule's option and an NVIDIA display device", async () => {
  const audio = view(pciDevice({ vendorId: "10de", deviceClass: 4 }), { rule: { autoOvmf: true } });
  const intel = view(pciDevice({ deviceClass: 3 }), { rule: { autoOvmf: true } });
  expect(await setUp([audio, intel, nvidia({ rule: {} })]).line()).not.toContain("pflash");
});

test("requiring a card fails only when no rule matches one", async () => {
  expect(await setUp([]).line()).toBe("");
  await expect(setUp([view(evdevDevice())]).line({ require_pci: true })).rejects.toMatchObject({ code: "not_found" });
  expect(await setUp([card(1, { detached: true })]).line({ require_pci: true })).toBe("");
});

test("a card that a rule matches but the host keeps is named, with the reason", async () => {
  const policy = await policyOf({ pciPassthrough: [rule("gui", { deviceClass: 2 })] });
  const { line, log } = setUp([card(1, { verdict: { to: "host", reason: "it backs /" } })], { policy });
  const sentence = "gui does not get PCI 0000:01:00.0, because it backs /";
  expect(await line()).toBe("");
  expect(log.lines).toContainEqual(expect.stringContaining(sentence));
  await expect(line({ require_pci: true })).rejects.toThrow(sentence);
});

test("a table that is missing, or cannot be given to its user, is left out with a warning", async () => {
  const acpiTables = [
    { targetVm: "gui", acpiTable: join(folder, "absent") },
    table("stranger", { setUser: "no-such-user" }),
    table("own,table", { setUser: String(process.getuid()), setGroup: String(process.getgid()) }),
  ];
  const { line, log } = setUp([], { acpiTables });
  expect(await line()).toBe(`-acpitable file=${folder}/own,,table`);
  expect(log.lines.filter((each) => each.startsWith("warn"))).toEqual([
    expect.stringContaining("absent"),
    expect.stringContaining("no user no-such-user"),
  ]);
});

test.each([..." \t\n\u00a0*?[$`'\"\\;&|(<{~#\u001b"])("a path with %j is refused", async (character) => {
  const { line } = setUp([nvidia()], { general: { ...ovmf, ovmfVars: `/fw/a${character}b` } });
  await expect(line()).rejects.toThrow("a shell would split or expand");
});

test.each([
  ["an unknown VM", [], {}, { vm: "nobody" }, "unknown_vm"],
  ["a libvirt domain", [], { type: "libvirt" }, {}, "unsupported"],
  ["a prefix that adds an option", [], {}, { qemu_bus_prefix: "rp,romfile=x" }, "bad_request"],
  ["a prefix with a space", [], {}, { qemu_bus_prefix: "r p" }, "bad_request"],
  ["firmware that is not configured", [nvidia()], { general: {} }, {}, "config_error"],
  ["firmware for cloud-hypervisor", [nvidia()], { type: "cloud-hypervisor" }, {}, "unsupported"],
  ["a table for cloud-hypervisor", [], { type: "cloud-hypervisor", acpiTables: [table("NHLT")] }, {}, "unsupported"],
  ["a table with a colon", [], { acpiTables: [table("a:b")] }, {}, "config_error"],
  ["input for cloud-hypervisor", [view(evdevDevice())], { type: "cloud-hypervisor" }, {}, "unsupported"],
])("%s is refused before any card leaves the host", async (_name, views, config, request, code) => {
  const { line, control } = setUp([card(2), ...views], config);
  await expect(line(request)).rejects.toMatchObject({ code });
  expect(control.prepareStart).not.toHaveBeenCalled();
});

test("there are no arguments for a card that could not be taken, or that another VM still has", async () => {
  const { line, control } = setUp([card(1)]);
  control.prepareStart.mockRejectedValue(new Error("no IOMMU"));
  await expect(line()).rejects.toThrow("no IOMMU");
  await expect(setUp([card(1, { vm: "net" })]).line()).rejects.toThrow("still in net");
});
