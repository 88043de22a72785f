import { describe, expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { accessOf } from "../../../src/api/access/access.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";
import { decider, errorsOf, load, rule, VMS, warningsOf } from "./support.ts";
import { DEVICES, grantsOf } from "./typing/grants.ts";

const yaml = (...lines: string[]): string => [`vms: ${JSON.stringify(VMS)}`, ...lines].join("\n");
const CATCH_ALL = "- {targetVm: b, allow: [{bus: 1}, {bus: 2}]}";
const usbRule = (...lines: string[]): string => yaml("usbPassthrough:", "- targetVm: a", ...lines, CATCH_ALL);
const selecting = (selector: string, kind = "usb"): string =>
  yaml(`${kind}Passthrough:`, "- targetVm: a", "  allow:", `  - ${selector}`);
const disk = (option: string): string => `${selecting("label: KEYS", "block")}\n  ${option}`;
const guard = (...lines: string[]): string => ["usbAuthorization:", "  enable: true", ...lines].join("\n");
const api = (...lines: string[]): string => ["general:", "  api:", "    transports: [tcp, vsock]", ...lines].join("\n");
const guest = (...lines: string[]): string =>
  ["vms:", "- name: a", "  type: qemu", "  socket: /a", "  cid: 3", ...lines, api("    allowedCids: [3]")].join("\n");

const KEYBOARD = ["  allow:", "  - vendorId: 046d", "    productId: c31c"];
const NO_CAMERA = ["  allow:", "  - vendorId: 046d", "  deny:", "  - productId: 0825"];

describe("a pasted value gives the clean file's result", () => {
  const STICK = "{interfaceClass: 8, interfaceSubclass: 6, interfaceProtocol: 0x50}";
  const GPU = "{vendorId: 10de, deviceId: 2684}";

  test.each([
    ["productName: FT232 Serial (UART) IC", "vendorId: 0403", "usb"],
    ["{interfaceClass: 08, interfaceSubclass: 06, interfaceProtocol: 50}", STICK, "usb"],
    ["{interfaceClass: mass-storage, interfaceSubclass: 06, interfaceProtocol: 50}", STICK, "usb"],
    ["interfaceClass: 08:06:50", STICK, "usb"],
    ['interfaceClass: ":080650:"', STICK, "usb"],
    ["046d:c31c", "{vendorId: 046d, productId: c31c}", "usb"],
    ["ID 046D:C31C", "{vendorId: 046d, productId: c31c}", "usb"],
    ["vendorId: 046d:c31c", "{vendorId: 046d, productId: c31c}", "usb"],
    ["{vendorId: 046d, productId: 046d:c31c}", "{vendorId: 046d, productId: c31c}", "usb"],
    ["0781:5581", "{vendorId: 0781, productId: 5581}", "block"],
    ['"[10de:2684]"', GPU, "pci"],
    ["01:00.0", GPU, "pci"],
    ["address: pci_0000_01_00_0", GPU, "pci"],
    ['address: "01:00"', "vendorId: 10de", "pci"],
    ["deviceClass: 0x030000", GPU, "pci"],
    ["deviceClass: 0280", "vendorId: 8086", "pci"],
    ["{deviceClass: 02, deviceSubclass: 80}", "vendorId: 8086", "pci"],
    ["property: ID_INPUT_TOUCHPAD=1", "name: Touchpad", "evdev"],
  ])("%s", async (typed, clean, kind) => {
    const { config, warnings } = await load(selecting(typed, kind), { pedantic: true });
    expect(grantsOf(config)).toEqual(grantsOf((await load(selecting(clean, kind))).config));
    expect(grantsOf(config).join()).toMatch(/ to a\b(?! prompt)/);
    expect(warnings).toEqual([]);
  });

  test.each([
    ["AB 12/3", "AB_12_3"],
    ["AB_12_3", "AB_12_3"],
    ['" 0042 "', "0042"],
  ])("the serial %s is udev's %s", async (typed, serial) => {
    const decide = await decider(selecting(`serial: ${typed}`));
    expect([serial, "AB", null].map((own) => decide(usbDevice({ serial: own })).to)).toEqual(["vm", "host", "host"]);
  });

  test("a slot is isolated with all its functions", async () => {
    const decide = await decider('isolatedPciDevices: ["01:00"]');
    expect(DEVICES.filter(({ kind }) => kind === "pci").map((card) => decide(card).to)).toEqual([
      "isolated",
      "isolated",
      "host",
    ]);
  });

  test("ids that contradict each other are refused", async () => {
    expect(await errorsOf(selecting("{vendorId: 046d:c31c, productId: 0825}"))).toContain("up to four hex digits");
  });
});

/** A start, a reload and `explain` load a file without options, and `check` is pedantic. */
async function refusalOf(source) {
  const refusal = await errorsOf(source);
  expect(await errorsOf(source, { pedantic: true })).toBe(refusal);
  return refusal;
}

describe("a mistake in YAML is refused by all, with its place and the upgrade step", () => {
  test.each([
    ["usbAuthorization: {enabled: true}", /^f:1:20: .*"enabled" in usbAuthorization; did you mean "enable"\?/m],
    ["usbAuthorisation: {enable: true}", /did you mean "usbAuthorization"/],
    [disk("read-only: yes"), /^f:6:3: .*did you mean "readOnly"/],
    [disk("writable: false"), /did you mean "readOnly"/],
    [disk("disabled: true"), /did you mean "disable"/],
    [disk("owner: me"), /unknown key "owner".*start it with "x-"/],
    [disk("disable: true\n  owner: me"), /unknown key "owner"/],
    [disk("disable: true\n  targetVm: b"), /"targetVm" appears twice/],
    [disk("disable: true\n  enable: true"), /"enable" and "disable" contradict/],
    [selecting("VendorID: 046d"), /did you mean "vendorId"/],
    [guest("  permissions: []").replace("vms", "vsm"), /did you mean "vms"/],
    [usbRule("  allow:", "  - vendorId: 046d", "    productId:"), /^f:6:5: .*productId is empty/],
    [usbRule("  allow:", "  - vendorId: 046d", "    serial: #K1"), /serial is empty.*"#"/],
    [usbRule("  allow:", "  - vendorId: 046d", '    serial: " "'), /serial is empty/],
    [usbRule("  allow:", "  - vendorId: 046d", "  deny:"), /deny is empty.*\[\]/],
    [usbRule("  allow:", "  - vendorId: 046d", "  -"), /allow\[1\] is empty/],
    [guard("  hostAllow:", "  - 046d:c31c", "  - vendorId:"), /^f:5:5: .*hostAllow\[1\].vendorId is empty/],
    [api('    token: ""'), /token is empty/],
    ["general:\n  # crosvm: x", /general is empty/],
    [`${disk("tag: x")}\nreadOnly: true`, /belongs in a rule of blockPassthrough/],
    [usbRule(...KEYBOARD).replace("targetVm: a", "targetVm:"), /targetVm is empty/],
    [usbRule("  allow:", "  - vendorId: 046d", "  productId: c31c"), /^f:6:3: .*belongs in a selector/],
    [usbRule("  allow:", "  - vendorId: 046d", "  - productId: c31c"), /^f:6:5: .*remove the dash/],
    [usbRule(...NO_CAMERA).replace("  deny", "- deny"), /"deny" but no "allow"/],
    [disk("readOnly: true").replace("  readOnly", "- readOnly"), /names no VM/],
    [usbRule(...KEYBOARD, "  - disable: true"), /switches off nothing/],
    [usbRule(...KEYBOARD, "- disable: true"), /switches off nothing/],
    [yaml(guard(), "usbPassthrough:", "- targetVm: a", ...KEYBOARD, "enable: false"), /the whole file; indent it/],
    [api("  enable: false"), /all of general; indent it/],
    ["usbAuthorization:\n  # enable: true\n  hostAllow: []", /whether it is on/],
    [`${guard()}\nhostDeny: 046d:c31c`, /belongs in usbAuthorization/],
    [api("  allowedCids: [3]"), /belongs in general.api/],
    [selecting("{interfaceClass: 8, interfaceSubclass: 06, interfaceProtocol: 50}"), /50 may be hex.*0x50/],
    [selecting('{productId: 0825, serial: "a,b"}'), /udev discards/],
    [selecting("productName: HD\u00a0Webcam"), /^f:5:18: .*U\+00A0/],
    ["vms: [{name: a, type: qemu}]", /needs "socket"/],
    [selecting("046d:c31c").replace("targetVm: a", "targetVm: A"), /^f:3:13: .*unknown VM "A"; did you mean "a"/],
    [
      "general: {discoverVms: true}\nvms: [{name: job2, type: libvirt}]\nusbPassthrough: {targetVm: jbo2, allow: []}",
      /unknown VM "jbo2"; did you mean "job2"/,
    ],
  ])("%j", async (text, cause) => {
    const refusal = await refusalOf(text);
    expect(refusal).toMatch(cause);
    expect(refusal).toMatch(/^f: note: .*to upgrade/m);
  });

  test.each([..."\u00a0\u2002\u2003\u2007\u2009\u202f\u3000\u200b\ufeff\u2800\u3164"])(
    "a line indented with %j",
    async (space) => {
      for (const [indent, column] of [
        [space.repeat(4), 1],
        [`  ${space.repeat(2)}`, 3],
      ]) {
        const text = `${selecting("vendorId: 046d")}\n${indent}productId: c31c`;
        expect(await refusalOf(text)).toMatch(new RegExp(`^f:6:${column}: error: .*is not a space`));
      }
      expect(await refusalOf(`{\n${space}"vms": []}`)).toMatch(/^f:2:1: error: .*is not a space/);
    },
  );

  test("keys that start with x- are the user's own, wherever they stand", async () => {
    const text = `x-a:\n${selecting("{vendorId: 046d, x-why: mine}")}\n  x-b: {allow: }`;
    expect((await load(text, { pedantic: true })).warnings).toEqual([]);
  });

  test("a rule may name a VM that is only discovered, if the file asks for discovery", async () => {
    const text = "vms: [{name: win10, type: libvirt}]\nusbPassthrough: {targetVm: win11, allow: []}";
    expect(await refusalOf(text)).toContain('unknown VM "win11"');
    expect((await load(`${text}\ngeneral: {discoverVms: true}`, { pedantic: true })).warnings).toEqual([]);
  });
});

describe("a mistake in JSON is refused by all", () => {
  const usb = (options, selector = {}) => ({ usbPassthrough: [rule("a", { vendorId: "046d", ...selector }, options)] });

  test.each([
    [{ usbPasthrough: [] }, 'did you mean "usbPassthrough"?'],
    [{ usb_authorization: { enable: true } }, 'did you mean "usbAuthorization"?'],
    [{ general: { api: { allowedCid: [] } } }, 'did you mean "allowedCids"?'],
    [{ general: { allowedCids: [3] } }, "belongs in general.api"],
    [usb({ disabled: true }), 'did you mean "disable"?'],
    [usb({ targetVM: "b" }), 'did you mean "targetVm"?'],
    [usb({ productId: "c31c" }), "belongs in a selector"],
    [usb({ serial: "K1" }), "belongs in a selector"],
    [usb({ readOnly: true }), "belongs in a rule of blockPassthrough"],
    [usb({}, { "x-note": "mine" }), 'unknown key "x-note"'],
    ['{"vms": [], "vms": []}', '"vms" appears twice'],
  ])("%j", async (file, cause) => {
    expect(await refusalOf(file)).toContain(cause);
  });
});

describe("cost grows no faster than the file", () => {
  const many = (make, length = 3000) => Array.from({ length }, (_, index) => make(index));

  const CODES = ["device", "interface"].flatMap((of) => ["Class", "Subclass", "Protocol"].map((code) => of + code));
  const FIELDS = ["vendorId", "productId", "serial", "bus", "port", "exactName", ...CODES].map((name) => [name, "1"]);

  async function cpuSeconds(file) {
    const before = process.cpuUsage();
    await load(file).catch(() => {});
    return process.cpuUsage(before).user / 1e6;
  }

  test.each([
    [
      "unknown VMs",
      {
        vms: many((n) => ({ name: `machine-${n}`, type: "qemu", socket: `/run/${n}` })),
        usbPassthrough: many((n) => rule(`mochina-${n}`, { bus: 1 })),
      },
    ],
    [
      "selectors that each have other fields",
      { usbPassthrough: many((n) => rule("a", Object.fromEntries(FIELDS.filter((_, bit) => n & (1 << bit))))) },
    ],
    ["a long socket", { usbPassthrough: [rule("a", { socket: `${"1.".repeat(200_000)}/1` })] }],
    ["unknown keys", Object.fromEntries(many((n) => [`remark${n}`, 1], 20_000))],
    ["a repeated key", `{"usbAuthorization": {"hostDeny": {${'"vendorId": "046d:c31c",'.repeat(20_000)}}}}`],
  ])("%s", async (_, file) => {
    expect(await cpuSeconds(file)).toBeLessThan(3);
  });
});

describe("JSON keeps its meaning", () => {
  const keyboard = { vendorId: "046d", productId: "c31c" };
  const clean = { usbPassthrough: [rule("a", keyboard)] };

  test.each([
    { usbPassthrough: [rule("a", { ...keyboard, serial: "", bus: null }, { deny: null, readOnly: null })] },
    { usbPassthrough: [rule("a", keyboard, { name: "Mine", enabledBy: "me", managed: true })] },
    { ...clean, _usbAuthorization: { enable: true }, oldPciRules: [rule("a", { deviceClass: 3 })], host: "laptop" },
    { ...clean, usbAuthorization: { hostAllow: [keyboard] }, general: { api: { token: "" } } },
    { usbPassthrough: [{ targetVm: "b", allow: [], deny: [keyboard] }, rule(null, keyboard), rule("a", keyboard)] },
  ])("%j", async (file) => {
    expect(grantsOf((await load(file, { pedantic: true })).config)).toEqual(grantsOf((await load(clean)).config));
  });

  test("numbers are decimal", async () => {
    const decide = await decider({ usbPassthrough: [rule("a", { interfaceClass: 8, interfaceProtocol: 80 })] });
    expect(decide(DEVICES[2]).to).toBe("vm");
  });
});

describe("a VM that is left out keeps its limits on the API", () => {
  const accessIn = async (text: string) => accessOf({ transport: "vsock", cid: 3 }, (await load(text)).config);

  test.each([
    [["  permissions: []"], { permissions: [] }],
    [["  permissions: [list, admin]"], { permissions: ["list"] }],
    [["  ownDevicesOnly: true"], { permissions: ["list", "listen", "control"], onlyVm: "a" }],
  ])("%j", async (limits, access) => {
    expect(await accessIn(guest(...limits, "  disable: true"))).toEqual(access);
    expect(await accessIn(JSON.stringify(parse(guest(...limits).replace("qemu", "firecracker"))))).toEqual(access);
  });
});

describe("in JSON, a rule for a VM that is missing from vms", () => {
  const file = { vms: VMS, usbPassthrough: [rule("app", { vendorId: "046d" }), rule("b", { bus: 1 })] };

  test("fails a check, and is a warning for a start and a reload", async () => {
    expect(await errorsOf(file, { pedantic: true })).toContain('error: unknown VM "app"');
    expect(await warningsOf(file)).toContain('warning: unknown VM "app"');
  });

  test("its devices wait, and no later rule gets them", async () => {
    const device = usbDevice();
    const world = await createWorld(file, { before: (initial) => initial.plug(device) });
    onTestFinished(() => world.close());
    expect(world.view(device)).toMatchObject({ state: "waiting", reason: expect.stringContaining("app") });
  });
});
