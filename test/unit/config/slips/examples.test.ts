import { describe, expect, onTestFinished, test } from "vitest";
import { accessOf } from "../../../../src/api/access/access.ts";
import { usbDevice } from "../../../fakes/devices.ts";
import { createWorld } from "../../../fakes/world.ts";
import { decider, errorsOf, load, rule, VMS, warningsOf } from "../support.ts";
import { DEVICES, grantsBeyond, grantsOf } from "./grants.ts";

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

describe("a plain meaning gives the clean file's result", () => {
  test.each([
    ["usbAuthorization: {enabled: true}", guard(), '"enabled" is read as "enable"'],
    ["usbAuthorisation: {enable: true}", guard(), '"usbAuthorisation" is read as'],
    ['{"usb_authorization": {"Enabled": true}}', guard(), "is read as"],
    [disk("readonly: true"), disk("readOnly: true"), '"readonly" is read as "readOnly"'],
    [disk("read-only: yes"), disk("readOnly: true"), "is read as"],
    [disk("disabled: true"), disk("disable: true"), '"disabled" is read as "disable"'],
    [guest("  permission: [list]"), guest("  permissions: [list]"), '"permission" is read as'],
    [api("    allowedCIDs: [3]"), api("    allowedCids: [3]"), "is read as"],
    [selecting("VendorID: 046d"), selecting("vendorId: 046d"), "is read as"],
  ])("a misspelt key, with a warning: %j", async (typed, clean, warning) => {
    const { config, warnings } = await load(typed, { pedantic: true });
    expect(grantsOf(config)).toEqual(grantsOf((await load(clean)).config));
    expect(warnings.join()).toContain(warning);
  });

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
  ])("a copied value: %s", async (typed, clean, kind) => {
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

describe("any other slip fails a check and a reload, and a start grants no more than the clean file", () => {
  test.each([
    [usbRule("  allow:", "  - vendorId: 046d", "    productId:"), usbRule(...KEYBOARD), /^f:6:5: .*productId is empty/],
    [usbRule("  allow:", "  - vendorId: 046d", "    serial: #K1"), usbRule(...KEYBOARD), /serial is empty.*"#"/],
    [usbRule("  allow:", "  - vendorId:"), usbRule("  allow:", "  - vendorId: 046d"), /vendorId is empty/],
    [usbRule("  allow:", "  - vendorId: 046d", "  deny:"), usbRule(...NO_CAMERA), /deny is empty/],
    [
      guard("  hostAllow:", "  - vendorId: 046d", '    productId: ""'),
      guard("  hostAllow: 046d:c31c"),
      /productId is empty/,
    ],
    [api('    token: ""'), api("    token: secret"), /token is empty/],
    [api("    allowedCids:"), api("    allowedCids: [3]"), /allowedCids is empty/],
    [guest("  permissions:"), guest("  permissions: []"), /permissions is empty.*\[\]/],
    [disk("readOnly:"), disk("readOnly: true"), /readOnly is empty/],
    [disk("writable: false"), disk("readOnly: true"), /did you mean "readOnly"/],
    [`${disk("tag: x")}\nreadOnly: true`, disk("readOnly: true"), /belongs in a rule of blockPassthrough/],
    [disk("follow: 5"), disk("tag: x").replace("tag: x", ""), /only for the rules of usbPassthrough$/],
    [usbRule(...KEYBOARD).replace("targetVm: a", "targetVm:"), usbRule(...KEYBOARD), /targetVm is empty/],
    [
      usbRule("  allow:", "  - vendorId: 046d", "  productId: c31c"),
      usbRule(...KEYBOARD),
      /^f:6:3: .*belongs in a selector/,
    ],
    [
      usbRule("  allow:", "  - vendorId: 046d", "  - productId: c31c"),
      usbRule(...KEYBOARD),
      /^f:6:5: .*remove the dash/,
    ],
    [usbRule(...NO_CAMERA).replace("  deny", "- deny"), usbRule(...NO_CAMERA), /"deny" but no "allow"/],
    [
      `${usbRule(...NO_CAMERA.slice(0, 2))}\ndeny:\n- productId: 0825`,
      usbRule(...NO_CAMERA),
      /top level; it belongs in a rule/,
    ],
    [usbRule(...KEYBOARD, "  - disable: true"), usbRule(...KEYBOARD, "    disable: true"), /"disable" but no field/],
    ["usbAuthorization:\nenable: true", guard(), /"enable" is outside usbAuthorization/],
    ["isolatedPciDevices: [01:00.0]\nusbAuthorization:\nenable: false", "isolatedPciDevices: [01:00.0]", /indent it,/],
    [disk("noWrites: true"), disk("readOnly: true"), /unknown key "noWrites"/],
    [guest("  permissions: []").replace("vms", "vsm"), guest("  permissions: []"), /did you mean "vms"/],
    ["usbAuthorization:\n  # enable: true\n  hostAllow: []", guard(), /whether it is on/],
    [
      `${guard("  hostAllow: {bus: 1}")}\nhostDeny: 046d:c31c`,
      guard("  hostAllow: {bus: 1}", "  hostDeny: 046d:c31c"),
      /belongs in usbAuthorization/,
    ],
    [
      guard("hostRules:", "- block: 046d:c31c", "  hostAllow: {bus: 1}", "  unmatched: block"),
      guard("  hostRules:", "  - block: 046d:c31c", "  hostAllow: {bus: 1}", "  unmatched: block"),
      /"hostRules" means nothing at the top level/,
    ],
    [
      guard("  hostAllow: {bus: 1}", "hostRules:", "- block: 046d:c31c", "  exemptWhileLocked: [{bus: 1}]"),
      guard("  hostAllow: {bus: 1}", "  hostRules:", "  - block: 046d:c31c", "  exemptWhileLocked: [{bus: 1}]"),
      /"hostRules" means nothing at the top level/,
    ],
    [api("  allowedCids: [3]"), api("    allowedCids: [3]"), /belongs in general.api/],
    [
      guard("  hostAllow: {bus: 1}", "  hostDeny: {interfaceClass: 8, interfaceSubclass: 06, interfaceProtocol: 50}"),
      guard("  hostAllow: {bus: 1}", "  hostDeny: {interfaceClass: 08:06:50}"),
      /50 may be hex.*0x50/,
    ],
    [
      usbRule("  allow: {vendorId: 046d}", '  deny: {productId: 0825, serial: "a,b"}'),
      usbRule(...NO_CAMERA),
      /udev discards/,
    ],
    [
      JSON.stringify({ vms: VMS, usbPassthrough: [rule("a", { vendorId: "046d" }, { productId: "c31c" })] }),
      selecting("046d:c31c"),
      /belongs in a selector/,
    ],
  ])("%j", async (typed, clean, cause) => {
    expect(await errorsOf(typed, { pedantic: true })).toMatch(cause);
    expect(await errorsOf(typed, { reload: true })).toMatch(cause);
    const started = await load(typed);
    expect(started.warnings.join("\n")).toMatch(new RegExp(cause, "m"));
    expect(grantsBeyond((await load(clean)).config, started.config)).toEqual([]);
  });

  test("what every reading grants is still granted, and the rest says why it is not", async () => {
    const decide = await decider(usbRule("  allow:", "  - vendorId: 046d", "  - productId: c31c"));
    const [keyboard, camera, stick] = DEVICES.map((device) => decide(device));
    expect([keyboard.vms, stick.vms]).toEqual([["a"], ["b"]]);
    expect(camera).toMatchObject({ to: "host", reason: expect.stringContaining('"vhotplug check"') });
  });

  test("past a hundred unknown keys, the rest are not examined", async () => {
    const file = Object.fromEntries(Array.from({ length: 5000 }, (_, index) => [`note${index}`, 1]));
    expect(await errorsOf(file, { pedantic: true })).toMatch(/^f:\d+:2: error: more than 100 unknown keys/);
    expect((await load(file)).config.vms).toEqual(VMS);
  });

  test("a misspelt key with a bad value does not prevent a start", async () => {
    const text = "usbAuthorisation: {enable: true, hostAllow: [{colour: red}]}";
    expect((await load(text)).config.usbAuthorization.enable).toBe(true);
    expect(await errorsOf(text, { pedantic: true })).toContain('unknown key "colour"');
  });
});

describe("JSON keeps its meaning", () => {
  const keyboard = { vendorId: "046d", productId: "c31c" };
  const clean = { usbPassthrough: [rule("a", keyboard)] };

  test.each([
    { usbPassthrough: [rule("a", { ...keyboard, serial: "", bus: null }, { deny: null, readOnly: null })] },
    { usbPassthrough: [rule("a", keyboard, { name: "Mine", enabledBy: "me", disabled: "never", managed: true })] },
    { ...clean, _usbAuthorization: { enable: true }, pciPassthrough2: [rule("a", { deviceClass: 3 })], host: "laptop" },
    { ...clean, usbAuthorization: { hostAllow: [keyboard] }, general: { api: { token: "" } } },
    { usbPassthrough: [{ targetVm: "b", allow: [], deny: [keyboard] }, rule(null, keyboard), rule("a", keyboard)] },
  ])("%j", async (file) => {
    expect(grantsOf((await load(file, { pedantic: true })).config)).toEqual(grantsOf((await load(clean)).config));
  });

  test("a misspelt list of rules does not begin to move devices", async () => {
    const file = { usbPasthrough: clean.usbPassthrough };
    expect((await load(file)).config.policy.usb.entries).toEqual([]);
    expect(await errorsOf(file, { pedantic: true })).toContain('did you mean "usbPassthrough"?');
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
    expect(await accessIn(guest(...limits).replace("qemu", "firecracker"))).toEqual(access);
  });
});

describe("a rule for a VM that is missing from vms", () => {
  const file = { vms: VMS, usbPassthrough: [rule("app", { vendorId: "046d" }), rule("b", { bus: 1 })] };

  test("fails a check, and is a warning for a start and a reload", async () => {
    expect(await errorsOf(file, { pedantic: true })).toContain('error: unknown VM "app"');
    expect(await warningsOf(file)).toContain('warning: unknown VM "app"');
    expect((await load(file, { reload: true })).warnings.join()).toContain('unknown VM "app"');
  });

  test("its devices wait, and no later rule gets them", async () => {
    const device = usbDevice();
    const world = await createWorld(file, { before: (initial) => initial.plug(device) });
    onTestFinished(() => world.close());
    expect(world.view(device)).toMatchObject({ state: "waiting", reason: expect.stringContaining("app") });
  });
});

test.each([
  [
    "a rule's switch at the top level",
    yaml(guard(), "usbPassthrough:", "- targetVm: a", ...KEYBOARD, "enable: false"),
    yaml(guard(), "usbPassthrough:", "- targetVm: a", ...KEYBOARD, "  enable: false"),
  ],
  [
    "a misnamed targetVm beside allowedVms",
    yaml("usbPassthrough:", "- target: a", "  allowedVms: [b]", ...KEYBOARD),
    yaml("usbPassthrough:", "- targetVm: a", "  allowedVms: [b]", ...KEYBOARD),
  ],
])("%s fails the check, and a start grants no more", async (_, typed, clean) => {
  await expect(load(typed, { pedantic: true })).rejects.toMatchObject({ code: "config_error" });
  expect(grantsBeyond((await load(clean)).config, (await load(typed)).config)).toEqual([]);
});
