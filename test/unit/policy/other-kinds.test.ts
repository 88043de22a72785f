import { describe, expect, test } from "vitest";
import { blockDevice, evdevDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { decider, rule } from "../config/support.ts";

describe("PCI", () => {
  const video = pciDevice({ address: "0000:01:00.0", deviceClass: 3 });
  const sound = pciDevice({ address: "0000:01:00.1", deviceClass: 4 });
  const bridge = pciDevice({ address: "0000:00:01.0", deviceClass: 6, bridge: true });
  const group = [video, sound, bridge];
  const gpu = (options = {}) => rule("a", { deviceClass: 3 }, options);

  async function verdicts(file, protection = (_device) => null) {
    const decide = await decider(file);
    return group.map((card) => decide(card, { protection, siblings: group.filter((other) => other !== card) }));
  }
  const destinations = async (file) => (await verdicts(file)).map((verdict) => verdict.to);

  test("a card takes its group from the host, except the bridge", async () => {
    expect(await destinations({ pciPassthrough: [gpu()] })).toEqual(["vm", "companion", "host"]);
    expect(await destinations({ pciPassthrough: [rule("a", { vendorId: "8086" })] })).toEqual(["vm", "vm", "host"]);
  });

  test("pciIommuAddAll brings the siblings along", async () => {
    expect(await verdicts({ pciPassthrough: [gpu({ pciIommuAddAll: true })] })).toMatchObject([
      { vms: ["a"], iommuMember: false },
      { vms: ["a"], iommuMember: true },
      { to: "host" },
    ]);
  });

  test("pciIommuSkipIfShared takes only a card that is alone", async () => {
    const file = { pciPassthrough: [gpu({ pciIommuSkipIfShared: true })] };
    expect(await verdicts(file)).toMatchObject([
      { to: "host", reason: expect.stringContaining(sound.address) },
      { to: "host" },
      { to: "host" },
    ]);
    expect((await decider(file))(video).to).toBe("vm");
  });

  test("a sibling that the host needs keeps the group, and is named", async () => {
    const [first, second] = await verdicts({ pciPassthrough: [gpu({ pciIommuAddAll: true })] }, (card) =>
      card === sound ? "it backs /" : null,
    );
    expect(first).toMatchObject({ to: "host", reason: expect.stringMatching(/0000:01:00.1.*it backs \//) });
    expect(second).toEqual({ to: "host", cause: "protected", reason: "it backs /" });
  });

  test("a group that is meant for two VMs goes to neither", async () => {
    const file = { pciPassthrough: [gpu(), rule("b", { deviceClass: 4 })], isolatedPciDevices: ["01:00.1"] };
    const reason = expect.stringContaining("0000:01:00.0 is meant for a and 0000:01:00.1 is meant for b");
    expect(await verdicts(file)).toMatchObject([{ to: "host", reason }, { to: "isolated", reason }, { to: "host" }]);
  });

  test("pciIommuAddAll on a group's first card beats the rules of the others, in whatever order they stand", async () => {
    const all = { pciIommuAddAll: true };
    const rules = [gpu(all), rule("b", { deviceClass: 4 }, all)];
    for (const pciPassthrough of [rules, rules.toReversed()]) {
      expect(await verdicts({ pciPassthrough })).toMatchObject([
        { vms: ["a"], iommuMember: false },
        { vms: ["a"], iommuMember: true },
        { to: "host" },
      ]);
    }
    expect(await destinations({ pciPassthrough: [gpu(), rules[1]] })).toEqual(["host", "host", "host"]);
  });

  test("an isolated card stays off the host with or without a rule, unless it is protected", async () => {
    const isolatedPciDevices = [video.address, bridge.address];
    expect(await destinations({ isolatedPciDevices })).toEqual(["isolated", "host", "host"]);
    expect((await verdicts({ isolatedPciDevices, pciPassthrough: [gpu()] }))[0]).toMatchObject({
      to: "vm",
      isolated: true,
    });
    expect((await verdicts({ isolatedPciDevices }, () => "it backs /"))[0].to).toBe("host");
  });

  test("another card at a rule's address keeps its driver, and the mismatch is named", async () => {
    const pciPassthrough = [rule("a", { address: video.address, vendorId: "10DE", deviceId: "100e" })];
    expect((await decider({ pciPassthrough }))(video)).toMatchObject({
      to: "host",
      cause: "rule",
      reason: expect.stringContaining('wants vendorId "10de", but the device has "8086"'),
    });
    expect((await decider({ pciPassthrough, general: { matching: "legacy" } }))(video).to).toBe("vm");
  });

  test("an empty selector takes nothing, and order counts selectors across rules", async () => {
    const decide = await decider({
      pciPassthrough: [rule("b", { address: "", vendorId: null }), rule("a", [{ deviceClass: 4 }, { deviceClass: 3 }])],
    });
    expect([sound, video, pciDevice()].map((card) => decide(card).order)).toEqual([1, 2, undefined]);
  });
});

test.each([
  // selector, strict, legacy
  [{ name: "at translated" }, true, true],
  [{ pathTag: "i8042" }, false, false],
  [{ property: "SEAT", value: "MAIN" }, true, true],
  [{ property: "SEAT" }, true, false],
  [{ property: "toString" }, false, false],
  [{ value: "main" }, false, false],
  [{ name: "mouse", pathTag: "platform" }, false, true],
])("the input selector %j", async (selector, ...expected) => {
  for (const [index, matching] of ["strict", "legacy"].entries()) {
    const decide = await decider({ evdevPassthrough: [rule("a", selector)], general: { matching } });
    expect(decide(evdevDevice({ properties: { SEAT: "Main" } })).to === "vm").toBe(expected[index]);
  }
});

describe("block devices", () => {
  const usbParent = usbDevice({ vendorId: "0781", interfaces: interfaces(":080650:") });
  const disks = [
    blockDevice({ usbParent }),
    blockDevice({ usbParent, partition: 1, fsLabel: "DATA", fsUuid: "AB12-CD34" }),
    blockDevice({ usbParent, partition: 2 }),
    blockDevice({ disk: "sda" }),
  ];

  test.each([
    [rule("a", { vendorId: "0781" }), ["sdb"]],
    [rule("a", { vendorId: "0781", partition: 2 }), ["sdb2"]],
    [rule("a", { vendorId: "0781", partition: 0 }), ["sdb"]],
    [rule("a", { label: "DATA" }), ["sdb1"]],
    [rule("a", { uuid: "ab12-CD34" }), ["sdb1"]],
    [rule("a", { label: "DATA" }, { deny: [{ vendorId: "0781" }] }), []],
    [rule("a", {}), []],
  ])("%j takes %j", async (blockRule, taken) => {
    const decide = await decider({ blockPassthrough: [blockRule], general: { matching: "legacy" } });
    expect(disks.filter((disk) => decide(disk).to === "vm").map((disk) => disk.sysName)).toEqual(taken);
  });

  test("a disk is not given whole by a rule that denies one of its partitions", async () => {
    const whole = { ...disks[0], partitions: [disks[1], disks[2]] };
    const denying = (...deny) => rule("a", { vendorId: "0781" }, { deny });
    const verdict = async (disk, ...blockPassthrough) => (await decider({ blockPassthrough }))(disk);
    for (const deny of [{ label: "DATA" }, { uuid: "ab12-cd34" }, { vendorId: "0781", partition: 1 }]) {
      expect(await verdict(whole, denying(deny))).toMatchObject({
        to: "host",
        reason: "blockPassthrough[0] denies its partition /dev/sdb1, so it is not given whole",
      });
    }
    expect((await verdict(whole, denying({ label: "DATA", partition: 2 }))).to).toBe("vm");
    expect((await verdict(whole, denying({ label: "DATA" }), rule("b", { vendorId: "0781" }))).vms).toEqual(["b"]);

    const unread = { ...whole, partitions: null };
    expect((await verdict(unread, denying({ label: "DATA" }))).reason).toContain("the kernel shows none");
    expect((await verdict(unread, denying({ vendorId: "1234" }))).to).toBe("vm");
  });

  test("a disk stays out when its USB device goes to a VM, or when the host uses it", async () => {
    const decide = await decider({
      blockPassthrough: [rule("a", { label: "DATA" })],
      usbPassthrough: [rule("b", { interfaceClass: 8 })],
    });
    expect(decide(disks[1])).toMatchObject({ to: "host", reason: expect.stringContaining("usbPassthrough[0]") });
    expect(decide(disks[1], { protection: () => "it is mounted" })).toMatchObject({ to: "host", cause: "protected" });
    const anotherPartitionInUse = (device) => (device === usbParent ? "sdb2 is mounted" : null);
    expect(decide(disks[1], { protection: anotherPartitionInUse }).vms).toEqual(["a"]);
  });
});
