import { describe, expect, onTestFinished, test, vi } from "vitest";
import { parse } from "yaml";
import { check } from "../../../src/cli/commands/check.ts";
import { explain } from "../../../src/cli/commands/explain.ts";
import { init } from "../../../src/cli/commands/getting-started.ts";
import { SILENT_LOG } from "../../../src/common/log.ts";
import { inspectHost } from "../../../src/devices/linux-host.ts";
import { defaultRouteInterfaces } from "../../../src/linux/default-route.ts";
import { answersPath } from "../../../src/state/paths.ts";
import { ANSWERS_FORMAT, SavedAnswers } from "../../../src/state/saved-answers.ts";
import { FileStore } from "../../../src/state/store.ts";
import { domainsAt } from "../../../src/vmm/hypervisors/libvirt/domain.ts";
import { libvirt } from "../../../src/vmm/hypervisors/libvirt/hypervisor.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { evdevDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { load, rule, tempFile, VMS } from "../config/support.ts";

vi.mock("../../../src/devices/linux-host.ts", () => ({ inspectHost: vi.fn() }));
vi.mock("../../../src/vmm/hypervisors/libvirt/domain.ts", () => ({ domainsAt: vi.fn(async () => []) }));
vi.mock("../../../src/linux/default-route.ts", () => ({ defaultRouteInterfaces: vi.fn(() => []) }));

const connect = (...devices) => vi.mocked(inspectHost).mockResolvedValue({ devices, protection: () => null });
const configFile = (file) => tempFile(JSON.stringify({ vms: VMS, general: { matching: "strict" }, ...file }));
const listFile = (list) => tempFile(JSON.stringify(list));

async function run(command, options) {
  const [out, err] = ["log", "error"].map((method) =>
    vi
      .spyOn(console, method)
      .mockClear()
      .mockImplementation(() => {}),
  );
  onTestFinished(() => void vi.restoreAllMocks());
  expect(await command(options)).toBe(0);
  return { stdout: out.mock.calls.join("\n"), stderr: err.mock.calls.join("\n") };
}

const explained = async (config, devices) => JSON.parse((await run(explain, { config, devices, json: true })).stdout);

const stick = {
  device_node: "/dev/bus/usb/002/003",
  vid: "0781",
  pid: "5581",
  interfaces: ":080650:",
  sys_name: "2-1",
};
const webcam = {
  device_node: "/dev/bus/usb/001/004",
  vid: "046d",
  pid: "0825",
  interfaces: ":0e0100:010100:",
  sys_name: "1-3",
};
const ALL_KINDS = [
  webcam,
  { address: "0000:01:00.0", vid: "10DE", did: "1C82", pci_class: 3, iommu_group: 4 },
  { address: "0000:01:00.1", vid: "10DE", did: "0FB9", pci_class: 4, iommu_group: 4 },
  { device_node: "/dev/input/event3", name: "Pad (I2C) [1]", properties: { ID_INPUT_TOUCHPAD: "1" } },
  { device_node: "/dev/sdb1", partition: 1, label: "DATA", usb_parent: stick },
];
const RULES = {
  usbPassthrough: [
    rule("a", { vendorId: "1050" }),
    rule("a", { interfaceClass: "audio" }, { description: "Sound" }),
    rule("b", { interfaceClass: "video" }, { description: "Cameras" }),
  ],
  pciPassthrough: [rule("b", { deviceClass: 3 })],
  evdevPassthrough: [rule("a", { property: "ID_INPUT_TOUCHPAD", value: "1" })],
  blockPassthrough: [rule("b", { vendorId: "0781", label: "DATA" })],
};

describe("explain", () => {
  test("names the rule that missed, the winner, and the rule that it shadowed", async () => {
    const { stdout } = await run(explain, { config: configFile(RULES), devices: listFile([webcam]) });
    expect(stdout.split("\n").map((line) => line.trim().replace(/ +/g, " "))).toEqual([
      "usb 046d:0825 at 1-3",
      "/dev/bus/usb/001/004, interfaces 0e:01:00 01:01:00",
      '=> goes to a, because it matches usbPassthrough[1] "Sound"',
      "missed usbPassthrough[0]",
      'allow[0] wants vendorId "1050", but the device has "046d"',
      'won usbPassthrough[1] "Sound"',
      "allow[0] matches interfaceClass 1",
      'shadowed usbPassthrough[2] "Cameras"',
      "allow[0] matches interfaceClass 14",
    ]);
  });

  test("covers all kinds in input order, and reads its own output back", async () => {
    const config = configFile(RULES);
    const items = await explained(config, listFile(ALL_KINDS));
    expect(items.map((item) => [item.device_node, item.verdict, item.allowed_vms])).toEqual([
      [webcam.device_node, "vm", ["a"]],
      [null, "vm", ["b"]],
      [null, "reserved", []],
      ["/dev/input/event3", "vm", ["a"]],
      ["/dev/sdb1", "vm", ["b"]],
    ]);
    expect(await explained(config, listFile(items))).toEqual(items);
  });

  test("shows a denial, and a protection that overrules a rule", async () => {
    const config = configFile({
      usbPassthrough: [rule("a", { bus: 2 }, { deny: [{ port: 1 }] }), rule("b", { bus: 2 })],
    });
    const [item] = await explained(config, listFile([{ ...stick, protected: "it backs /" }]));
    expect(item).toMatchObject({
      allowed_vms: [],
      reason: "it backs /",
      rules: [{ outcome: "denied" }, { outcome: "overruled" }],
    });
  });

  test.each([
    JSON.stringify({ result: "ok", usb_devices: [{ ...webcam, vid: "1050", vm: null }] }),
    JSON.stringify({ event: "usb_connected", usb_device: { ...webcam, vid: "0x1050", busnum: "1" } }),
    "\ufeff- vid: 1050\r\n  pid: 0407\r\n",
  ])("reads the list %j", async (text) => {
    expect(await explained(configFile(RULES), tempFile(text))).toMatchObject([{ rule: "usbPassthrough[0]" }]);
  });

  test("refuses a bad list with every cause", async () => {
    const devices = tempFile(
      "- {vid: 046d}\n- {vid: 1, pid: 2, interfaces: hid}\n- keyboard\n- {vid: 1, pid: 2, Serial: x}",
    );
    await expect(explain({ config: configFile({}), devices })).rejects.toThrow(
      /1:3: .*needs "pid"\n.*2:32: .*interfaces must be.*\n.*3:3: .*must be a mapping.*\n.*4:20: .*did you mean "serial"/,
    );
  });

  test("with 8,000 rules and 30 devices, names each winner and counts the misses that it leaves out", async () => {
    const usbPassthrough = Array.from({ length: 8000 }, (_, n) => rule("a", { serial: `S${n}` }));
    const devices = listFile(Array.from({ length: 30 }, (_, n) => ({ ...webcam, serial: `S${7700 + n}` })));
    const items = await explained(configFile({ usbPassthrough }), devices);
    expect(items.flatMap(({ rules }) => rules).length).toBeLessThan(51_000);
    for (const [n, { rules, unlisted_rules }] of items.entries()) {
      expect(rules.at(-1)).toMatchObject({ rule: `usbPassthrough[${7700 + n}]`, outcome: "won" });
      expect(rules.length + unlisted_rules).toBe(7701 + n);
    }
  });

  test("refuses a list past its limit", async () => {
    const devices = listFile(Array(5001).fill({ vid: "1", pid: "2" }));
    await expect(explain({ config: configFile({}), devices })).rejects.toThrow("limit of 5000 devices");
  });

  test("keeps a connected device's strings as text", async () => {
    connect(usbDevice({ label: "x\u001b[2J\nusb fake", serial: "\u009b" }));
    const { stdout } = await run(explain, { config: configFile({}) });
    expect(stdout).toMatch(/^[ -~\n]+$/);
    expect(stdout).not.toContain("\nusb fake");
  });
});

describe("init", () => {
  test("moves nothing until its selectors are switched on, and then takes every device", async () => {
    const twins = [stick, { ...stick, sys_name: "2-2" }].map((twin) => ({ ...twin, vid: "0403", pid: "1e10" }));
    const devices = listFile([...ALL_KINDS, ...twins]);
    const { stdout } = await run(init, { devices });
    const verdicts = async (text) => new Set((await explained(tempFile(text), devices)).map((item) => item.verdict));
    const switchedOn = stdout.replaceAll(/^ +disable: true\n/gm, "");
    expect(await verdicts(stdout)).toEqual(new Set(["host"]));
    expect(await verdicts(switchedOn)).toEqual(new Set(["vm"]));
    expect((await load(switchedOn, { pedantic: true })).warnings).toEqual([]);
    expect(parse(stdout).usbPassthrough[0].allow.map((selector) => selector.path)).toEqual([undefined, "2-1", "2-2"]);
  });

  test("--authorize lets in what is connected, and no twin, look-alike or stranger", async () => {
    const hashed = { ...webcam, serial: "1", hash: `${"A".repeat(43)}=` };
    const { stdout } = await run(init, { devices: listFile([hashed, stick]), authorize: true });
    const { config, warnings } = await load(stdout, { pedantic: true });
    expect([config.general, warnings]).toEqual([(await load("{}")).config.general, []]);
    const others = [
      { ...hashed, hash: `${"B".repeat(43)}=` },
      { ...stick, sys_name: "2-2" },
      { ...stick, interfaces: ":080650:030101:" },
    ];
    const verdicts = await explained(tempFile(stdout), listFile([{ ...hashed, sys_name: "1-9" }, stick, ...others]));
    expect(verdicts.map(({ verdict }) => verdict)).toEqual(["host", "host", "blocked", "blocked", "blocked"]);
  });

  test("lets no device write into the config", async () => {
    const name = 'x"\nusbAuthorization: {enable: true} #\u0085\u2028\u001b\\ é';
    const devices = listFile([
      { ...webcam, product_name: name },
      { ...stick, product_name: name, protected: name },
    ]);
    const { stdout } = await run(init, { devices });
    expect(parse(stdout).usbPassthrough[0].allow).toMatchObject([{ description: `046d:0825 ${name} at 1-3` }]);
    expect((await load(stdout)).config.usbAuthorization.enable).toBe(false);
  });

  test.each([[[]], [[usbDevice()]]])("passes check, also with authorization switched on %#", async (devices) => {
    connect(...devices);
    const config = tempFile((await run(init, {})).stdout.replace("enable: false", "enable: true"));
    expect(await run(check, { config })).toEqual({ stdout: `${config} is valid`, stderr: "" });
  });
});

describe("check", () => {
  const keyboard = usbDevice({ sysName: "1-1.1" });
  const warnings = async (usbAuthorization) => (await run(check, { config: configFile({ usbAuthorization }) })).stderr;

  test("warns when authorization would lock out the only keyboard", async () => {
    connect(keyboard);
    expect(await warnings({ enable: true })).toMatch(/only keyboard.*add .*"046d".* to hostAllow/);
    expect(await warnings({ enable: true, hostDeny: [{ interfaceClass: 3 }] })).toContain("out of hostDeny");
    expect(await warnings({ enable: true, hostAllow: [{ interfaceClass: 3 }] })).toBe("");
    expect(await warnings({ enable: false })).toBe("");
  });

  test("counts a built-in keyboard, but not one behind a blocked hub", async () => {
    connect(keyboard, evdevDevice());
    expect(await warnings({ enable: true })).toBe("");
    connect(keyboard, usbDevice({ sysName: "1-1", vendorId: "05e3", interfaces: interfaces(":090000:ff0000:") }));
    expect(await warnings({ enable: true, hostAllow: [{ interfaceClass: 3 }] })).toContain('"05e3"');
  });
});

test.each([
  [{ verdict: "allow" }, { enable: true }, "host"],
  [{ verdict: "block" }, { enable: true, unmatched: "allow" }, "blocked"],
  [{ verdict: "block" }, { enable: false }, "host"],
  [{ verdict: "allow", vm: "a" }, { enable: true }, "vm"],
  [{ verdict: "allow", vm: "a" }, { enable: false }, "host"],
  [{ verdict: "allow", vm: "a", loan: true }, { enable: false }, "vm"],
  [{ verdict: "allow", vm: "gone", loan: true }, { enable: true }, "ask"],
])("explain and check count the remembered answer %j with %j", async (answer, usbAuthorization, verdict) => {
  const keyboard = usbDevice();
  connect(keyboard);
  const statePath = `${scratchFolder()}/state`;
  const answers = new SavedAnswers(new FileStore(answersPath(statePath), ANSWERS_FORMAT, SILENT_LOG));
  answers.remember(keyboard, { scope: "device", permanent: true, vm: null, ...answer });
  const config = configFile({ usbAuthorization, general: { statePath, discoverVms: false } });
  expect(await explained(config)).toMatchObject([{ verdict }]);
  expect((await run(check, { config })).stderr.includes("only keyboard")).toBe(verdict !== "host");
});

describe("a rule that takes what the host can hardly do without", () => {
  const controller = pciDevice({ address: "0000:00:14.0", vendorId: "8086", deviceClass: 0x0c });
  const bridge = pciDevice({ address: "0000:00:00.0", vendorId: "8086", deviceClass: 6, iommuGroup: 2 });
  const card = pciDevice({ iommuGroup: 3 });
  const taking = (kind, selector) =>
    configFile({ [`${kind}Passthrough`]: [{ targetVm: VMS[0].name, allow: [selector] }] });

  test.each([
    ["usb", { interfaceClass: 3 }, "its only keyboard: 046d:c31c at 1-1"],
    ["pci", { address: controller.address }, "its only keyboard: PCI 0000:00:14.0"],
    ["pci", { address: card.address }, "its default route: PCI 0000:01:00.0"],
    ["pci", { vendorId: "8086" }, "a bridge of its chipset: PCI 0000:00:00.0"],
  ])("gets a warning: %s %j", async (kind, selector, loss) => {
    connect(usbDevice(), controller, bridge, card);
    vi.mocked(defaultRouteInterfaces).mockReturnValue([`${card.sysPath}/net/eth0`]);
    const config = taking(kind, selector);
    for (const command of [check, explain])
      expect((await run(command, { config })).stderr).toContain(`would lose ${loss}`);
  });

  test("gets none while another keyboard is left", async () => {
    connect(usbDevice(), evdevDevice());
    expect((await run(check, { config: taking("usb", { interfaceClass: 3 }) })).stderr).toBe("");
  });

  test("makes explain say that a device goes with its controller", async () => {
    connect(usbDevice(), controller);
    const { stdout } = await run(explain, { config: taking("pci", { address: controller.address }) });
    expect(stdout).toContain("=> leaves the host with its controller, PCI 0000:00:14.0");
    expect(stdout).not.toContain("stays with the host");
  });
});

describe("init on this machine", () => {
  test("offers no part of the chipset and no button", async () => {
    const button = evdevDevice({
      sysName: "event1",
      name: "Power Button",
      properties: { ID_INPUT: "1", ID_INPUT_KEY: "1" },
    });
    connect(pciDevice({ address: "0000:00:14.2", deviceClass: 5 }), pciDevice(), button, evdevDevice());
    const { pciPassthrough, evdevPassthrough } = parse((await run(init, {})).stdout);
    expect(pciPassthrough[0].allow).toMatchObject([{ address: "0000:01:00.0" }]);
    expect(evdevPassthrough[0].allow).toMatchObject([{ name: expect.stringContaining("Translated") }]);
  });

  test("names its VM in one place", async () => {
    connect(usbDevice());
    const { config, warnings } = await load((await run(init, {})).stdout.replace("&vm my-vm", "&vm other"), {
      pedantic: true,
    });
    expect([config.policy.usb.entries[0].rule.vms, warnings]).toEqual([["other"], []]);
  });

  test("lists the domains of libvirt", async () => {
    connect(usbDevice());
    libvirt.directory.sockets = [scratchFolder()];
    vi.mocked(domainsAt).mockResolvedValueOnce([{ name: "haos" }, { name: "win: 11" }]);
    const { config, warnings } = await load((await run(init, {})).stdout, { pedantic: true });
    expect([config.vms.map(({ domain }) => domain), warnings]).toEqual([["haos", "win: 11"], []]);
  });
});
