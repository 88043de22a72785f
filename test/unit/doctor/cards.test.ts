import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { afterAll, expect, test, vi } from "vitest";
import { checkDefinition, checkGroup, checkStartHook } from "../../../src/doctor/cards.ts";
import { libvirt } from "../../../src/vmm/hypervisors/libvirt/hypervisor.ts";
import { pciDevice } from "../../fakes/devices.ts";

const host = vi.hoisted(() => ({ units: {}, users: [], otherCards: [] }));
vi.mock("../../../src/linux/systemd/systemctl.ts", () => ({ showUnit: async (unit) => host.units[unit] ?? {} }));
vi.mock("../../../src/devices/pci/card-users.ts", () => ({ usersOf: () => host.users }));
vi.mock("../../../src/devices/pci/desktop.ts", async (original) => ({
  ...(await original()),
  otherGraphicsCards: () => host.otherCards,
}));

const root = mkdtempSync(join(tmpdir(), "vhotplug-cards-"));
afterAll(() => rmSync(root, { recursive: true }));
const [card, sound, other] = ["01:00.0", "01:00.1", "02:00.0"].map((address) =>
  pciDevice({ address: `0000:${address}`, sysPath: root, iommuGroup: 9999 }),
);

test("it warns of another card in the group", async () => {
  expect(await checkGroup(card, { name: "rule" }, [card, sound, other])).toMatchObject([
    { level: "warning", message: `the host also loses ${other.label}, in the same IOMMU group` },
    { level: "ok", message: "no program keeps it from a VM" },
  ]);
});

test("it says for each program on the card whether a start ends it, and how to make it", async () => {
  host.units["display-manager.service"] = { Id: "gdm.service", ActiveState: "active" };
  host.users = [null, "init.scope", "ollama.service"].map((unit) => ({ text: `${unit}`, unit }));
  const fixes = async (options) =>
    (await checkGroup(card, { name: "rule", ...options }, [card])).slice(1).map(({ fix }) => fix);
  const endIt = expect.stringContaining("end it before the VM starts");
  expect(await fixes({})).toEqual(['give rule "stopDesktop: true"', endIt]);
  expect(await fixes({ stopDesktop: true })).toEqual([null, endIt]);
  expect(await fixes({ hook: "/hook" })).toEqual([null, null]);
  host.otherCards = ["card1"];
  expect((await fixes({}))[0]).toContain('KERNELS=="0000:01:00.0", ENV{ID_SEAT}');
});

test("libvirt's hook must exist, be executable, and be older than libvirt's last start or reload", async () => {
  const finding = async () => (await checkStartHook("libvirt", root))[0];
  expect((await finding()).level).toBe("error");
  const hook = join(root, "etc/libvirt/hooks/qemu.d/vhotplug");
  mkdirSync(dirname(hook), { recursive: true });
  writeFileSync(hook, 'exec vhotplugcli vmm hook --domain="$1" "$2"');
  expect((await finding()).level).toBe("error");
  chmodSync(hook, 0o755);
  host.units["virtqemud.service"] = { ActiveState: "active", StateChangeTimestamp: "Wed 2020-01-01 08:15:18 UTC" };
  expect((await finding()).fix).toBe("systemctl reload virtqemud.service");
  host.units["virtqemud.service"].StateChangeTimestamp = "Fri 2100-01-01 08:15:18 UTC";
  expect((await finding()).level).toBe("ok");
});

test("it reports a card that the domain lacks, and an option that its libvirt is too old for", async () => {
  const describe = vi.spyOn(libvirt, "describe").mockResolvedValue({ cards: [card.address], version: 10_000_000 });
  const check = () =>
    checkDefinition({ name: "games", type: "libvirt" }, [{ name: "rule", inputLinux: true }], [card, sound]);
  expect(await check()).toMatchObject([
    { level: "ok" },
    { level: "warning", message: expect.stringContaining("0000:01:00.1 is not in its definition") },
    {
      level: "error",
      message: "rule: inputLinux needs libvirt 10.4, and this is 10.0",
      fix: expect.stringMatching(/remove inputLinux/),
    },
  ]);
  describe.mockResolvedValue({ cards: [card.address, sound.address], version: 10_004_000 });
  expect((await check()).map(({ level }) => level)).toEqual(["ok", "ok"]);
});
