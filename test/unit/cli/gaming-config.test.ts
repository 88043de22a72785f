import { expect, test } from "vitest";
import { gamingConfig } from "../../../src/cli/offline/gaming-config.ts";
import { parseConfig } from "../../../src/config/load.ts";
import { decide } from "../../../src/policy/decide.ts";
import { evdevDevice, pciDevice } from "../../fakes/devices.ts";

const video = pciDevice({ address: "0000:01:00.0", deviceClass: 3 });
const sound = pciDevice({ address: "0000:01:00.1", deviceClass: 4, label: "sound\nfunction" });
const disk = pciDevice({ address: "0000:02:00.0", iommuGroup: 2 });
const keyboard = evdevDevice({ name: 'K1 (USB) #2: "+"', properties: { ID_BUS: "usb", ID_INPUT_KEYBOARD: "1" } });
const button = evdevDevice({ sysName: "event2", name: "Power Button", properties: { ID_INPUT_KEY: "1" } });
const DEVICES = [video, sound, disk, keyboard, button];

const domain = (name, cards, version = 11_003_000) => ({
  ...{ name, type: "libvirt", version },
  cards: cards.map(({ address }) => address),
});

async function verdicts(domains) {
  const { config, warnings } = await parseConfig(gamingConfig("win 11", domains, DEVICES), "config.yaml");
  expect(warnings).toEqual([]);
  return DEVICES.map((device) => {
    const siblings = DEVICES.filter((other) => other !== device && other.unit === device.unit);
    return decide(config.policy, device, { protection: () => null, siblings });
  });
}

test("each card goes only to the domains that list it, and the keyboard to all of them", async () => {
  const domains = [domain("no", [video]), domain("server", []), domain("win 11", [video, disk])];
  expect(await verdicts(domains)).toMatchObject([
    { vms: ["win 11", "no"], rule: { returnToHost: true, stopDesktop: true } },
    { to: "companion" },
    { vms: ["win 11"], rule: expect.not.objectContaining({ stopDesktop: true }) },
    { vms: ["win 11", "no"], rule: { inputLinux: true } },
    { to: "host" },
  ]);
});

test("with a libvirt before 10.4, the keyboard goes as a virtio device", async () => {
  const [, , , { to, rule }] = await verdicts([domain("win 11", [video], 9_000_000)]);
  expect([to, rule.inputLinux]).toEqual(["vm", undefined]);
});

test.each([
  [domain("win11", [video]), "libvirt has no domain named win 11; it lists win11"],
  [domain("win 11", []), "lists no PCI card"],
  [domain("win 11", [{ address: "0000:09:00.0" }]), "0000:09:00.0, which this machine does not have"],
])("it refuses %j", (only, message) => expect(() => gamingConfig("win 11", [only], DEVICES)).toThrow(message));
