// Rules that a slip has made doubtful, and cards that a VM has already, must not give a device away.
import { expect, test } from "vitest";
import { parseConfig } from "../../../src/config/load.ts";
import { decide } from "../../../src/policy/decide.ts";
import { blockDevice, pciDevice, usbDevice } from "../../fakes/devices.ts";

const VMS = "vms: [{ name: work, type: qemu, socket: /w }, { name: play, type: qemu, socket: /p }]\n";

async function verdictOf(rules, device, context = {}) {
  const { config } = await parseConfig(VMS + rules, "config.yaml");
  return decide(config.policy, device, { protection: () => null, ...context });
}

const doubtful = (list, field) => `${list}:\n  - targetVm:\n    allow: [{ ${field} }]\n`;
const stick = usbDevice({ vendorId: "0781" });
const disks = 'blockPassthrough: [{ targetVm: play, allow: [{ vendorId: "0781" }] }]\n';

test.each([
  ["a USB device", doubtful("usbPassthrough", 'vendorId: "0781"'), stick],
  ["a card", doubtful("pciPassthrough", 'vendorId: "8086"'), pciDevice({ vendorId: "8086" })],
  ["a disk", doubtful("blockPassthrough", 'vendorId: "0781"'), blockDevice({ usbParent: stick })],
  [
    "the disk of a USB device",
    doubtful("usbPassthrough", 'vendorId: "0781"') + disks,
    blockDevice({ usbParent: stick }),
  ],
])("%s under a rule whose VM is blank stays with the host", async (_, rules, device) => {
  expect(await verdictOf(rules, device)).toMatchObject({ to: "host" });
});

test.each([
  ["the rule's VM has it", "work", "0000:01:00.0", "", "vm"],
  ["no VM has it", undefined, "0000:01:00.0", "", "host"],
  ["another VM has it", "play", "0000:01:00.0", "", "host"],
  ["it is at another address", "work", "0000:02:00.0", "", "host"],
  ["the rule denies it", "work", "0000:01:00.0", ', deny: [{ vendorId: "10de" }]', "host"],
])("a card of another model than its rule names, when %s", async (_, holder, address, deny, to) => {
  const allow = '[{ address: "0000:01:00.0", vendorId: "8086" }]';
  const rules = `pciPassthrough: [{ targetVm: work, allow: ${allow}${deny} }]`;
  expect(await verdictOf(rules, pciDevice({ address, vendorId: "10de" }), { foundIn: () => holder })).toMatchObject({
    to,
  });
});
