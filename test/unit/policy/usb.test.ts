import fc from "fast-check";
import { describe, expect, test, vi } from "vitest";
import { satisfies } from "../../../src/policy/selectors/selector.ts";
import { interfaces, usbDevice } from "../../fakes/devices.ts";
import { decider, load, rule } from "../config/support.ts";

const withInterfaces = (text, rest = {}) => usbDevice({ interfaces: interfaces(text), ...rest });
const ids = { vendorId: "046d", productId: "c31c" };

async function matches(selector, device, matching = "strict") {
  return (await decider({ usbPassthrough: [rule("a", selector)], general: { matching } }))(device).to === "vm";
}

describe("a selector", () => {
  const driven = { driverPaths: ["/lib/modules/kernel/drivers/net/usb/r8152.ko"] };

  test.each([
    // selector, device, strict, legacy
    [ids, usbDevice(), true, true],
    [{}, usbDevice(), false, false],
    [{ vendorId: null, productName: "" }, usbDevice(), false, false],
    [{ vendorId: "046d" }, usbDevice(), true, false],
    [{ ...ids, bus: 9, port: 9 }, usbDevice(), false, true],
    [{ vendorName: "logi", productName: "mouse" }, usbDevice(), false, true],
    [{ productName: "usb keyboard" }, usbDevice({ product: "USB Keyboard" }), true, false],
    [{ productName: "K120" }, usbDevice(), false, false],
    [{ bus: 3, port: 1 }, usbDevice({ sysName: "3-1.4" }), true, true],
    [{ deviceClass: 0 }, usbDevice(), true, false],
    [{ interfaceClass: 3, interfaceProtocol: 0 }, usbDevice(), false, true],
    [{ interfaceClass: 3, interfaceProtocol: 0x50 }, withInterfaces(":030101:080650:"), false, false],
    [{ removable: ["removable"] }, usbDevice(), true, false],
    [{ ...ids, removable: ["fixed"] }, usbDevice(), false, false],
    [{ ...ids, removable: null }, usbDevice(), true, false],
    [{ ...ids, enable: null }, usbDevice(), true, false],
    [{ ...ids, serial: "1" }, usbDevice({ serial: "2" }), false, false],
    [{ serial: "1" }, usbDevice({ serial: "1" }), true, true],
    [{ driverPath: ".*/net/usb/" }, withInterfaces(":ffff00:", driven), true, true],
    [{ driverPath: ".*/net/usb/" }, withInterfaces(":ffff00:020600:", driven), false, false],
  ])("%j, case %#", async (selector, device, strict, legacy) => {
    expect([await matches(selector, device), await matches(selector, device, "legacy")]).toEqual([strict, legacy]);
  });

  test("for storage only passes two storage interfaces, but no keyboard and no malformed device", async () => {
    const selector = { onlyInterfaces: ["mass-storage"] };
    expect(await matches(selector, withInterfaces(":080650:080662:"))).toBe(true);
    expect(await matches(selector, withInterfaces(":080650:030101:"))).toBe(false);
    expect(await matches(selector, withInterfaces(":080650:", { malformed: true }))).toBe(false);
    expect(await matches(selector, withInterfaces(""))).toBe(false);
  });

  test("for a socket holds on any bus, and for no other socket", async () => {
    const decide = await decider({ usbPassthrough: [rule("a", { socket: "pci-0000:00:14.0/2" })] });
    const places = ["1-2", "2-2", "5-2", "1-2.1", "1-20", "1-3"];
    expect(places.filter((sysName) => decide(usbDevice({ sysName })).to === "vm")).toEqual(["1-2", "2-2", "5-2"]);
    expect(decide(usbDevice({ sysName: "3-2", socket: "pci-0000:00:0d.0/2" })).to).toBe("host");
  });

  test("for a subtree takes every leaf but the denied one, and no hub", async () => {
    const decide = await decider({ usbPassthrough: [rule("a", { path: "1-2.*" }, { deny: [{ path: "1-2.4" }] })] });
    const places = ["1-2", "1-2.1", "1-2.3.4", "1-2.4", "1-20", "1-20.1", "11-2.1"];
    expect(places.filter((sysName) => decide(usbDevice({ sysName })).to === "vm")).toEqual(["1-2.1", "1-2.3.4"]);
    expect(decide(withInterfaces(":090000:", { sysName: "1-2.3" }))).toMatchObject({ to: "host", cause: "protected" });
  });
});

describe("rules", () => {
  test("the first wins, with its options, and deny cancels only its own", async () => {
    const decide = await decider({
      usbPassthrough: [
        rule("a", { interfaceClass: 3 }, { deny: [ids] }),
        { description: "Keys", allowedVms: ["b", "a"], tag: "t", allow: [{ bus: 9 }, ids] },
        rule("a", ids),
      ],
    });
    expect(decide(usbDevice())).toMatchObject({
      vms: ["b", "a"],
      order: 2,
      rule: { name: 'usbPassthrough[1] "Keys"', userChooses: true, tag: "t" },
    });
    expect(decide(usbDevice({ productId: "0001" }))).toMatchObject({ vms: ["a"], rule: { userChooses: false } });
  });

  test("protection beats them, and is asked about only when the device would leave", async () => {
    const decide = await decider({ usbPassthrough: [rule("a", ids)] });
    const protection = vi.fn(() => "it backs /");
    expect(decide(usbDevice({ vendorId: "0001" }), { protection })).toMatchObject({ to: "host", cause: "unmatched" });
    expect(protection).not.toHaveBeenCalled();
    expect(decide(usbDevice(), { protection })).toEqual({ to: "host", cause: "protected", reason: "it backs /" });
  });

  test("follow beats other rules, but only for a VM and a device that its own rule allows", async () => {
    const decide = await decider({
      usbPassthrough: [
        rule("b", { vendorId: "18d1" }),
        rule("a", { vendorId: "1a6e" }, { follow: 5, deny: [{ productId: "0bad" }] }),
      ],
    });
    const [origin, device] = [usbDevice({ vendorId: "1a6e" }), usbDevice({ vendorId: "18d1" })];
    const follows = { origin, vm: "a" };
    expect(decide(device, { follows })).toMatchObject({ vms: ["a"], rule: { follow: 5 } });
    expect(decide(device).vms).toEqual(["b"]);
    expect(decide(usbDevice(), { follows: { origin, vm: "b" } }).to).toBe("host");
    expect(decide(usbDevice(), { follows: { origin: device, vm: "b" } }).to).toBe("host");
    expect(decide(usbDevice({ productId: "0bad" }), { follows }).to).toBe("host");
    expect(decide(withInterfaces(":090000:"), { follows }).to).toBe("host");
  });

  test("a name that defeats a pattern is not allowed, and is denied", async () => {
    const slow = { productName: "(?=(a+)+$)" };
    const decide = await decider({ usbPassthrough: [rule("a", slow), rule("b", ids, { deny: [slow] })] });
    expect(decide(usbDevice({ product: `${"a".repeat(100)}!` })).to).toBe("host");
  });

  test("the index finds what trying every selector finds", async () => {
    const one = fc.constantFrom;
    const fields = {
      vendorId: one("0001", "0002"),
      serial: one("0001", "s"),
      port: one(1, 2),
      path: one("1-*", "1-1", "1-1.*"),
      interfaceClass: one(3, 8),
      interfaceProtocol: one(0, 1),
      productName: one("usb key", ".*board", "u.*rd$", "mouse|usb", "(usb )?mouse", "usb mouse?"),
    };
    const selectors = fc.array(
      fc
        .subarray(Object.entries(fields), { minLength: 1, maxLength: 3 })
        .chain((chosen) => fc.record(Object.fromEntries(chosen))),
      { minLength: 8, maxLength: 20 },
    );
    const facts = fc.record({
      vendorId: fields.vendorId,
      serial: fields.serial,
      sysName: one("1-1", "1-1.2", "2-2"),
      interfaces: one(":030101:", ":030000:080601:").map(interfaces),
      product: one("USB Keyboard", "U\u017fB \u212aey", "Mouse", "usb mous"),
    });
    const property = fc.asyncProperty(selectors, fc.array(facts, { minLength: 10 }), async (allow, devices) => {
      const { usb } = (await load({ usbPassthrough: [rule("a", allow)] })).config.policy;
      for (const device of devices.map(usbDevice)) {
        const expected = usb.entries[0].allow.findIndex(({ clauses }) => satisfies(clauses[0], device));
        expect(usb.match(device)?.order ?? -1).toBe(expected);
      }
    });
    await fc.assert(property, { seed: 1, numRuns: 60 });
  });
});

describe("with authorization", () => {
  const file = {
    usbPassthrough: [rule("a", { vendorId: "0001" })],
    blockPassthrough: [rule("a", [{ vendorId: "0781", partition: 1 }, { label: "X" }], { deny: [{ serial: "no" }] })],
    usbAuthorization: {
      enable: true,
      hostDeny: [{ productId: "0002" }],
      hostAllow: [{ vendorId: "0003" }],
    },
  };
  const userDecision = (verdict, vm = null) => ({ userDecision: { verdict, vm, reason: "the user said so" } });
  const storage = (rest) => withInterfaces(":080650:", { vendorId: "0781", ...rest });
  const mixedHub = withInterfaces(":090000:030101:", { vendorId: "0001" });

  test.each([
    ["a rule beats hostDeny", usbDevice({ vendorId: "0001", productId: "0002" }), {}, { to: "vm" }],
    [
      "hostDeny beats hostAllow and answers",
      usbDevice({ vendorId: "0003", productId: "0002" }),
      userDecision("allow"),
      { to: "blocked", cause: "rule" },
    ],
    ["hostAllow beats answers", usbDevice({ vendorId: "0003" }), userDecision("block"), { to: "host", cause: "rule" }],
    [
      "protection beats hostDeny",
      usbDevice({ productId: "0002" }),
      { protection: () => "root" },
      { cause: "protected" },
    ],
    ["an answer blocks", usbDevice(), userDecision("block"), { to: "blocked", cause: "answer" }],
    ["an answer allows", usbDevice(), userDecision("allow"), { to: "host", cause: "answer" }],
    ["an answer names a VM", usbDevice(), userDecision("allow", "b"), { to: "vm", vms: ["b"], rule: null }],
    ["anything else is asked about", usbDevice(), {}, { to: "ask" }],
    ["a plain hub passes", withInterfaces(":090001:090002:", { productId: "0002" }), {}, { cause: "protected" }],
    ["a malformed hub does not", withInterfaces(":090000:", { malformed: true }), {}, { to: "ask" }],
    ["nor a keyboard of the hub class", usbDevice({ deviceClass: 9 }), {}, { to: "ask" }],
    ["a hub with more goes to no VM by rule", mixedHub, {}, { to: "ask" }],
    ["nor by answer", mixedHub, userDecision("allow", "a"), { to: "blocked" }],
    ["storage for a block rule is let in", storage(), {}, { to: "host", cause: "rule" }],
    ["but not with a keyboard", storage({ interfaces: interfaces(":080650:030101:") }), {}, { to: "ask" }],
    ["nor when the block rule denies it", storage({ serial: "no" }), {}, { to: "ask" }],
    ["nor against hostDeny", storage({ productId: "0002" }), {}, { to: "blocked" }],
    ["nor for a label alone", storage({ vendorId: "ffff" }), {}, { to: "ask" }],
  ])("%s", async (_name, device, circumstances, verdict) => {
    expect((await decider(file))(device, circumstances)).toMatchObject(verdict);
  });

  test("switched off, neither hostDeny nor an answer has an effect", async () => {
    const decide = await decider({ usbAuthorization: { ...file.usbAuthorization, enable: false } });
    expect(decide(usbDevice({ productId: "0002" }), userDecision("block"))).toMatchObject({
      to: "host",
      cause: "unmatched",
    });
  });
});

test("drivers are looked up only for a config that selects by them", async () => {
  const uses = async (file) => (await load(file)).config.policy.usesDriverPath;
  expect(await uses({ usbPassthrough: [rule("a", ids)] })).toBe(false);
  expect(await uses({ usbPassthrough: [rule("a", ids, { deny: [{ driverPath: "x" }] })] })).toBe(true);
});
