import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { checkCard, checkStartHook } from "../../../src/doctor/cards.ts";
import { pciDevice } from "../../fakes/devices.ts";

const root = mkdtempSync(join(tmpdir(), "vhotplug-cards-"));
afterAll(() => rmSync(root, { recursive: true }));

test("it warns of another card in the group, and of a boot card whose rule has no hook", () => {
  writeFileSync(join(root, "boot_vga"), "1\n");
  const [card, sound, other] = ["01:00.0", "01:00.1", "02:00.0"].map((address) =>
    pciDevice({ address: `0000:${address}`, sysPath: root, iommuGroup: 1 }),
  );
  expect(checkCard(card, { name: "rule" }, [card, sound, other])).toMatchObject([
    { level: "warning", message: `the host also loses ${other.label}, in the same IOMMU group` },
    { level: "warning", message: "the host booted on it" },
  ]);
  expect(checkCard(card, { name: "rule", hook: "/hook" }, [card, sound])).toMatchObject([
    { level: "ok" },
    { level: "ok" },
  ]);
});

test("libvirt's hook must exist and be executable", () => {
  const levels = () => checkStartHook({ name: "games", type: "libvirt" }, root).map(({ level }) => level);
  expect(levels()).toEqual(["warning"]);
  const hook = join(root, "etc/libvirt/hooks/qemu.d/vhotplug");
  mkdirSync(dirname(hook), { recursive: true });
  writeFileSync(hook, 'exec vhotplugcli vmm hook --domain="$1" "$2"');
  expect(levels()).toEqual(["warning"]);
  chmodSync(hook, 0o755);
  expect(levels()).toEqual(["ok"]);
});
