// A card that a VM has already falls under the rule for its address, and no other card does.
import { expect, test } from "vitest";
import { parseConfig } from "../../../src/config/load.ts";
import { decide } from "../../../src/policy/decide.ts";
import { pciDevice } from "../../fakes/devices.ts";

const VMS = "vms: [{ name: work, type: qemu, socket: /w }, { name: play, type: qemu, socket: /p }]\n";

async function verdictOf(rules, device, context = {}) {
  const { config } = await parseConfig(VMS + rules, "config.yaml");
  return decide(config.policy, device, { protection: () => null, ...context });
}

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
