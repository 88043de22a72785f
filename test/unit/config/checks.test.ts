import { describe, expect, onTestFinished, test } from "vitest";
import { launchArgs } from "../../../src/api/actions/launch.ts";
import { openBackend } from "../../../src/vmm/registry.ts";
import { pciDevice, usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";
import { decider, errorsOf, load, rule, VMS, warningsOf } from "./support.ts";

const usb = (...rules) => ({ usbPassthrough: rules });
const CROSVM = { vms: [{ name: "a", type: "crosvm", socket: "/a" }] };
const ids = { vendorId: "046d", productId: "c31c" };

test("an empty config gets every default", async () => {
  const { policy: _policy, ...config } = (await load("{}")).config;
  expect(config).toStrictEqual({
    vms: [],
    acpiTables: [],
    usbAuthorization: { enable: false, deauthorizeUnmatched: false, holdWhileLocked: false, promptTimeout: 30 },
    general: {
      matching: "strict",
      persistency: true,
      statePath: "/var/lib/vhotplug/vhotplug.state",
      runtimeDir: "/run/vhotplug",
      crosvm: "crosvm",
      modprobe: "modprobe",
      modinfo: "modinfo",
      usbipPort: 324,
      hookTimeout: 30,
      detachOnSleep: false,
      discoverVms: true,
      api: {
        enable: true,
        transports: ["unix"],
        transportsByDefault: true,
        host: "127.0.0.1",
        port: 2000,
        unixSocket: "/var/lib/vhotplug/vhotplug.sock",
        grants: { unix: [], tcp: [], vsock: [], seat: [] },
      },
      console: { host: "127.0.0.1", port: 2001, allowedHosts: [] },
      peers: { port: 2002 },
      metrics: { enable: false, host: "127.0.0.1", port: 9775 },
    },
  });
});

test("a file changes only what it says", async () => {
  const { config } = await load("vms: [{name: win11, type: libvirt}]\ngeneral: {api: {unixSocketGroup: kvm}}");
  expect(config.vms).toEqual([{ name: "win11", type: "libvirt", domain: "win11" }]);
  expect(config.general).toMatchObject({ discoverVms: true, api: { enable: true, transports: ["unix"] } });
  const off = await load("general: {discoverVms: false, api: {transports: []}, console: {disable: true}}");
  expect(off.config.general).toMatchObject({ discoverVms: false, api: { transports: [] }, console: { enable: false } });
});

test("nulls and disabled entries are absent, but an empty list of guests is not", async () => {
  const { config, warnings } = await load({
    ...usb(
      null,
      rule("gone", { colour: 1 }, { disable: true }),
      rule("a", [{ enable: false, bus: 1 }, ids], { tag: null }),
    ),
    pciPassthrough: null,
    acpiPassthrough: [
      rule("a", [
        { acpiTable: "/t", setUser: 7, setGroup: null },
        { acpiTable: "/u", disable: true },
      ]),
    ],
    usbAuthorization: { disable: false },
    general: { statePath: null, api: { disable: true, port: 7, allowedCids: [] } },
  });
  expect(warnings).toEqual([]);
  expect(config.policy.usb.entries).toMatchObject([{ allow: [{ name: "usbPassthrough[2].allow[1]" }] }]);
  expect(config.acpiTables).toStrictEqual([{ targetVm: "a", acpiTable: "/t", setUser: "7" }]);
  expect(config.usbAuthorization.enable).toBe(true);
  expect(config.general.api).toMatchObject({ enable: false, port: 7, allowedCids: [] });
});

test("all errors come at once, each with its place and a fix", async () => {
  const text = `vms:
  - { name: work, type: qmeu, socket: /a }
  - { name: work, type: qemu, socket: /b }
usbPassthrough:
  - targetVm: wrok
    allow:
      - vendorIt: 046d
      - productName: "*cam"
      - productId: 12345
`;
  expect((await errorsOf(text, { pedantic: true })).split("\n")).toEqual([
    expect.stringMatching(/^f:2:25: error: vms\[0\].type must be one of .* did you mean "qemu"\?$/),
    expect.stringMatching(/^f:3:13: error: duplicate VM name "work"/),
    expect.stringMatching(/^f:5:15: error: unknown VM "wrok"; did you mean "work"\?/),
    'f:7:9: error: unknown key "vendorIt" in usbPassthrough[0].allow[0]; did you mean "vendorId"?',
    expect.stringMatching(/^f:8:22: error: bad pattern "\*cam" .* ".\*" stands for any text$/),
    expect.stringMatching(/^f:9:20: error: .*productId must be up to four hex digits/),
    expect.stringMatching(/^f: note: .*to upgrade/),
  ]);
});

describe("errors", () => {
  const vm = (settings) => ({ vms: [{ name: "a", ...settings }] });
  const xen = { type: "xen", domain: "d" };

  test.each([
    [usb(rule("a", { vid: "1" })), 'did you mean "vendorId"?'],
    [usb(rule("a", { ...ids, note: "mine" })), 'unknown key "note"'],
    [usb(rule("a", { constructor: 1 })), 'unknown key "constructor"'],
    [usb(rule("a", ids, { dney: [] })), 'did you mean "deny"?'],
    [usb(rule("a", ids, { except: [ids] })), 'did you mean "deny"?'],
    [{ usbAuthorization: { hostDney: [ids] } }, 'did you mean "hostDeny"?'],
    [usb(rule("a", { interfaceClass: "mas-storage" })), 'did you mean "mass-storage"?'],
    [usb(rule("a", { path: "1.2" })), "a sysfs name"],
    [{ ...vm({ type: "qmeu", socket: "/a" }), ...usb(rule("a", ids)) }, 'did you mean "qemu"?'],
    [{ vms: [VMS[0], { ...VMS[0], name: "c" }] }, "duplicate VM socket"],
    [
      {
        vms: [
          { name: "a", ...xen },
          { name: "b", ...xen },
        ],
      },
      "duplicate VM domain",
    ],
    [
      {
        vms: [
          { name: "d", type: "xen" },
          { name: "b", ...xen },
        ],
      },
      "duplicate VM domain",
    ],
    [vm({ ...xen, usbip: true }), 'needs "cid" or "vsockSocket"'],
    [vm({ ...xen, ownDevicesOnly: true }), 'needs "cid" for ownDevicesOnly'],
    [{ ...vm(xen), evdevPassthrough: [rule("a", { name: "x" })] }, "cannot take input devices"],
    [{ ...vm({ type: "crosvm", socket: "/a" }), blockPassthrough: [rule("a", { label: "x" })] }, "cannot take disks"],
    [{ ...vm(xen), ...usb(rule("a", ids, { guestReset: false })) }, "does not support guestReset"],
    [
      { ...vm({ type: "crosvm", socket: "/a" }), evdevPassthrough: [rule("a", { name: "x" }, { inputLinux: true })] },
      "does not support inputLinux",
    ],
    [{ general: { api: { transports: ["tcp"], port: 70000 } } }, "at most 65535"],
    [{ general: { api: { unixSocketMode: "0980" } } }, "an octal mode"],
  ])("%j", async (file, message) => {
    expect(await errorsOf(file)).toMatch(message);
  });

  test("rules in a JSON file with no list of VMs fail only a check", async () => {
    const file = { vms: undefined, ...usb(rule("a", ids)) };
    expect(await errorsOf(file, { pedantic: true })).toContain('unknown VM "a"; add it to "vms"');
    expect(await warningsOf(file)).toContain('unknown VM "a"');
    expect(await errorsOf({ ...file, vms: [] }, { pedantic: true })).toContain('unknown VM "a"');
  });

  test("text from the file cannot add lines or drive the terminal", async () => {
    expect(await errorsOf(usb(rule("\u001b[2J\n\u202e", ids)), { pedantic: true })).toMatch(/^[ -~]+$/);
  });
});

describe("what the Python tool ran with", () => {
  const vmNames = ({ config }) => config.vms.map(({ name }) => name);

  test.each([
    [usb({ allow: [ids] }), /names no VM/],
    [{ vms: [{ name: "a", type: "qemu" }] }, /needs "socket"/],
    [{ vms: [{ name: "a", socket: "/a" }] }, /type/],
    [{ vms: [{ name: "a", type: "firecracker", socket: "/a" }] }, /type/],
    [
      { vms: [{ name: "a", type: "cloud-hypervisor", socket: "/a" }], ...usb(rule("a", ids)) },
      /cannot take USB devices; give it "usbip": true/,
    ],
  ])("%j is a warning, for a check as for a start", async (file, message) => {
    const warnings = await warningsOf(file);
    expect(warnings).toMatch(message);
    expect((await load(file, { pedantic: true })).warnings.join("\n")).toBe(warnings);
  });

  test("a VM of an unknown type is left out, and the others stay", async () => {
    expect(vmNames(await load({ vms: [{ name: "f", type: "firecracker" }, ...VMS] }))).toEqual(["a", "b"]);
  });

  test("VMs without sockets can get their cards from vmm args", async () => {
    const [card, vms] = [pciDevice(), VMS.map(({ name }) => ({ name, type: "cloud-hypervisor" }))];
    const file = { vms, pciPassthrough: [rule("b", { deviceClass: 2 })] };
    const world = await createWorld(file, { openBackend, before: (initial) => initial.plug(card) });
    onTestFinished(() => world.close());
    expect(await launchArgs(world, { vm: "b" })).toEqual(["--device", `path=/sys/bus/pci/devices/${card.address}`]);
    expect(world.host.isOnHost(card)).toBe(false);
  });

  test("a VM that is switched off keeps its rule, so that no later one gets the device", async () => {
    const vms = [{ ...VMS[0], disable: true }, VMS[1]];
    const file = { vms, ...usb(rule("a", ids), rule("b", { interfaceClass: 3 })) };
    expect(await warningsOf(file)).toContain('the VM "a" is switched off, but stays in use because a rule names it');
    expect(vmNames(await load(file, { pedantic: true }))).toEqual(["a", "b"]);
    expect((await decider(file))(usbDevice()).vms).toEqual(["a"]);
  });

  test("it is absent once its rules are off too, or when another entry has its name", async () => {
    const off = { name: "a", enable: false };
    const idle = await load({ vms: [off, VMS[1]], ...usb(rule("a", ids, { disable: true })) }, { pedantic: true });
    expect([vmNames(idle), idle.warnings]).toEqual([["b"], []]);
    expect((await load({ vms: [off, VMS[0]], ...usb(rule("a", ids)) })).config.vms).toEqual([VMS[0]]);
  });
});

describe("warnings", () => {
  const strict = { general: { matching: "strict" } };
  const block = (...rules) => ({ blockPassthrough: rules });

  test.each([
    [usb(rule("a", ids, { others: [ids] })), 'unknown key "others"'],
    [usb(rule("a", ids, { owner: "me" })), 'unknown key "owner"'],
    [usb(rule("a", ids, { notes: { enable: true } })), 'unknown key "notes"'],
    [usb(rule("a", ids, { allowedBy: ["me"] })), 'unknown key "allowedBy"'],
    [{ pciPassthrough: [rule("a", { deviceClass: 2 }, { follow: null })] }, "belongs in a rule of usbPassthrough"],
    [usb(rule("a", ids, { enable: null })), "usbPassthrough[0] is off in legacy matching, but on in strict"],
    [usb(rule("a", { ...ids, enable: null })), "allow[0] is off in legacy matching"],
    [
      {
        vms: [{ name: "a", type: "cloud-hypervisor", socket: "/a" }],
        acpiPassthrough: [rule("a", { acpiTable: "/t" })],
      },
      'so "vmm args" fails',
    ],
    [{ disable: true }, "the whole file is switched off"],
    [usb({ allowedVms: [], allow: [ids] }), "names no VM, so it is skipped"],
    [{ general: { api: { transports: ["vsock"] } } }, "allowedCids"],
    [{ usbAuthorization: { hostDeny: [ids] } }, "hostDeny blocks nothing"],
    [{ pciPassthrough: [rule("a", { address: "", vendorId: null })] }, "matches nothing"],
    [{ ...strict, ...usb(rule("a", { removable: [] })) }, "matches nothing"],
    [{ ...strict, evdevPassthrough: [rule("a", { value: "1" })] }, '"value" needs "property"'],
    [usb(rule("a", { deviceClass: "hub" })), "hubs stay with the host"],
    [usb(rule("a", { interfaceClass: 3, onlyInterfaces: [8] })), "not among its onlyInterfaces"],
    [
      usb(rule("a", { interfaceClass: 3 }), rule("b", { interfaceClass: 3, interfaceProtocol: 1 })),
      "[1].allow[0] is shadowed by usbPassthrough[0].allow[0]",
    ],
    [usb(rule("a", { path: "1-2.*" }), rule("b", { path: "1-2.4" })), "is shadowed"],
    [usb(rule("a", ids, { deny: [ids] })), "is shadowed by usbPassthrough[0].deny[0]"],
    [{ usbAuthorization: { enable: true, hostDeny: [ids], hostAllow: [ids] } }, "hostAllow[0] is shadowed"],
    [usb(rule("a", { vendorId: "046d" })), 'needs vendorId "046d". In the Python vhotplug, it matches nothing.'],
    [
      { general: { matching: "legacy" }, ...usb(rule("a", { vendorId: "046d" })) },
      "matches nothing in legacy matching",
    ],
    [usb(rule("a", { interfaceClass: 3, interfaceProtocol: 0 })), "Python vhotplug, it needs only interfaceClass 3."],
    [{ general: { matching: "legacy" }, ...usb(rule("a", { ...ids, bus: 1, port: 2 })) }, ", or bus 1 and port 2"],
    [usb(rule("a", { productName: "cam" })), "the device's own name"],
    [block(rule("a", { partition: 1 })), "internal ones too"],
    [{ usbAuthorization: { enable: true }, ...block(rule("a", { label: "x" })) }, "has no USB field"],
  ])("%j", async (file, message) => {
    expect(await warningsOf(file)).toContain(message);
  });

  test.each([
    usb(rule("a", { interfaceClass: 3, interfaceProtocol: 1 }), rule("b", { interfaceClass: 3 })),
    usb(rule("a", { interfaceClass: 3 }, { deny: [ids] }), rule("b", { interfaceClass: 3 })),
    usb(rule("a", { path: "1-2.*" }), rule("b", { path: "1-20.1" })),
    block(rule("a", ids), rule("b", { ...ids, partition: 1 })),
    usb(rule("a", ids, { description: ["two", "lines"] })),
    { ...usb(rule("a", ids)), usbAuthorization: { hostAllow: [ids] } },
    { ...strict, ...usb(rule("a", { vendorId: "046d" })) },
    {
      ...CROSVM,
      pciPassthrough: [rule("a", { deviceClass: 2 }, { qemuUseRootBus: true, crosvmUseRootBus: true })],
    },
  ])("none for %j", async (file) => {
    expect(await warningsOf(file)).toBe("");
  });
});
