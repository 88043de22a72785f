// The cards that go back and forth between the host and a VM.

import { constants } from "node:fs";
import { basename, dirname, join } from "node:path";
import { SILENT_LOG } from "../common/log.ts";
import { canAccess } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { usersOf } from "../devices/pci/card-users.ts";
import { isBootCard } from "../devices/pci/host-console.ts";
import { listFolder, readAttribute } from "../linux/sysfs.ts";
import type { VmConfig } from "../model/config.ts";
import { type PciDevice, slotOf } from "../model/device.ts";
import { error, type Finding, ok, warning } from "../model/finding.ts";
import type { Rule } from "../model/verdict.ts";
import { hypervisorOf } from "../vmm/registry.ts";

const MANUAL = "see docs/guides/gaming-vm.md";

export async function checkCards(config: Config, root: string): Promise<Finding[]> {
  const rules = config.policy.pci.entries.map(({ rule }) => rule).filter((rule) => rule.returnToHost);
  if (rules.length === 0) return [];
  const { inspectHost } = await import("../devices/linux-host.ts");
  const { devices } = await inspectHost(config, SILENT_LOG);
  const cards = devices.filter((device): device is PciDevice => device.kind === "pci" && !device.bridge);
  const vms = config.vms.filter(({ name }) => rules.some((rule) => rule.vms.includes(name)));
  return [
    ...rules.flatMap((rule) => {
      const matched = cards.filter((card) => config.policy.pci.match(card)?.entry.rule === rule);
      if (matched.length === 0) return warning("cards", `no card matches ${rule.name}`, "compare it with lspci -Dnn");
      return matched.flatMap((card) => checkCard(card, rule, cards));
    }),
    ...vms.flatMap((vm) => checkStartHook(vm, root)),
  ];
}

export function checkCard(card: PciDevice, rule: Rule, all: readonly PciDevice[]): Finding[] {
  const check = `card ${card.address}`;
  if (card.iommuGroup === null) return [error(check, "it is in no IOMMU group", "turn the IOMMU on")];
  const group = all.filter(({ iommuGroup }) => iommuGroup === card.iommuGroup);
  const others = group.filter(({ address }) => slotOf(address) !== slotOf(card.address)).map(({ label }) => label);
  const uses = [...(isBootCard(card) ? ["the host booted on it"] : []), ...usersOf(group).map(({ text }) => text)];
  const fix = `give ${rule.name} a hook that stops what uses the card; ${MANUAL}`;
  return [
    others.length === 0
      ? ok(check, `IOMMU group ${card.iommuGroup} has no other card`)
      : warning(check, `the host also loses ${others.join(", ")}, in the same IOMMU group`, "try another PCIe slot"),
    ...uses.map((use) => (rule.hook ? ok(check, `${use}; its rule has a hook`) : warning(check, use, fix))),
  ];
}

export function checkStartHook(vm: VmConfig, root: string): Finding[] {
  const { hookPaths } = hypervisorOf(vm);
  if (!hookPaths) return [];
  const callsUs = (path: string): boolean =>
    canAccess(join(root, path), constants.X_OK) &&
    /vhotplugcli.* vmm hook/.test(readAttribute(join(root, dirname(path)), basename(path)) ?? "");
  const files = hookPaths.flatMap((path) => [path, ...listFolder(join(root, path)).map((name) => join(path, name))]);
  const hook = files.find(callsUs);
  if (hook) return [ok(`vm ${vm.name}`, `${hook} moves its cards before it starts`)];
  const fix = `add an executable hook to ${hookPaths[0]}; ${MANUAL}`;
  return [
    warning(
      `vm ${vm.name}`,
      `no hook of ${vm.type} calls vhotplugcli, so it gets its cards only after it has started`,
      fix,
    ),
  ];
}
