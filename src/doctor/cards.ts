// The cards that go back and forth between the host and a VM.

import { constants, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { SILENT_LOG } from "../common/log.ts";
import { canAccess } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { inspectDevice } from "../devices/kernel-view.ts";
import { type CardUser, usersOf } from "../devices/pci/card-users.ts";
import { DISPLAY_MANAGER, NVIDIA_SERVICES, otherGraphicsCards, SESSION_KEEPERS } from "../devices/pci/desktop.ts";
import { describeOpener } from "../linux/open-files.ts";
import { listFolder, readAttribute } from "../linux/sysfs.ts";
import { showUnit } from "../linux/systemd/systemctl.ts";
import type { VmConfig } from "../model/config.ts";
import { type PciDevice, slotOf } from "../model/device.ts";
import { error, type Finding, ok, warning } from "../model/finding.ts";
import type { Rule } from "../model/verdict.ts";
import { hypervisorOf } from "../vmm/registry.ts";
import { rulesOf } from "./needs.ts";

export async function checkCards(config: Config, root: string): Promise<Finding[]> {
  const rules = rulesOf(config).filter((rule) => rule.returnToHost);
  const all = rules.length > 0 ? await hostCards(config) : [];
  const cardsOf = (rule: Rule) => all.filter((card) => config.policy.pci.match(card)?.entry.rule === rule);
  const findings: Finding[] = [];
  for (const rule of rules) {
    const cards = cardsOf(rule);
    if (cards.length === 0)
      findings.push(warning("cards", `no card matches ${rule.name}`, "compare it with lspci -Dnn"));
    for (const card of new Map(cards.toReversed().map((one) => [one.unit, one])).values()) {
      findings.push(...(await checkGroup(card, rule, all)));
    }
  }
  const vms = config.vms.filter(({ name }) => rules.some((rule) => rule.vms.includes(name)));
  for (const type of new Set(vms.map((vm) => vm.type))) findings.push(...(await checkStartHook(type, root)));
  for (const vm of config.vms) {
    const own = rulesOf(config).filter((rule) => rule.vms.includes(vm.name));
    findings.push(...(await checkDefinition(vm, own, own.filter((rule) => rule.returnToHost).flatMap(cardsOf))));
  }
  return findings;
}

async function hostCards(config: Config): Promise<PciDevice[]> {
  const { inspectHost } = await import("../devices/linux-host.ts");
  const { devices } = await inspectHost(config, SILENT_LOG);
  return devices.filter((device): device is PciDevice => device.kind === "pci" && !device.bridge);
}

export async function checkGroup(card: PciDevice, rule: Rule, all: readonly PciDevice[]): Promise<Finding[]> {
  const check = `card ${card.address}`;
  if (card.iommuGroup === null) return [error(check, "it is in no IOMMU group", "turn the IOMMU on")];
  const group = all.filter(({ iommuGroup }) => iommuGroup === card.iommuGroup);
  const others = group.filter(({ address }) => slotOf(address) !== slotOf(card.address)).map(({ label }) => label);
  const [guest] = inspectDevice(card).openers() ?? [];
  const users = usersOf(group);
  const holder = guest ? `a VM has it, in ${describeOpener(guest)}` : "no program keeps it from a VM";
  return [
    others.length === 0
      ? ok(check, `IOMMU group ${card.iommuGroup} has no other card`)
      : warning(check, `the host also loses ${others.join(", ")}, in the same IOMMU group`, "try another PCIe slot"),
    ...(users.length === 0 ? [ok(check, holder)] : await checkUsers(card, rule, users)),
  ];
}

async function checkUsers(card: PciDevice, rule: Rule, users: readonly CardUser[]): Promise<Finding[]> {
  const check = `card ${card.address}`;
  const manager = await showUnit(DISPLAY_MANAGER, "Id", "ActiveState").catch(() => null);
  const udevRule = `SUBSYSTEM=="drm", KERNEL=="card*", KERNELS=="${card.address}", ENV{ID_SEAT}="seat-vm", TAG-="master-of-seat"`;
  const offSeat = `, or, to keep the desktop on your other card, save '${udevRule}' as /etc/udev/rules.d/72-vhotplug.rules and reboot`;
  const programs = users.filter(({ unit }) => !SESSION_KEEPERS.includes(unit ?? ""));
  return (programs.length > 0 ? programs : users).map(({ text, unit }) => {
    if (NVIDIA_SERVICES.includes(unit ?? "")) return ok(check, `${text}; a VM's start stops it`);
    const isDesktop = manager?.ActiveState === "active" && [null, manager.Id, ...SESSION_KEEPERS].includes(unit);
    if (isDesktop && rule.stopDesktop) return ok(check, `${text}; a VM's start stops the desktop`);
    if (rule.hook) return ok(check, `${text}; its rule has a hook`);
    if (!isDesktop) return warning(check, text, `end it before the VM starts, or give ${rule.name} a hook that does`);
    const alternative = otherGraphicsCards(card).length > 0 ? offSeat : "";
    return warning(check, text, `give ${rule.name} "stopDesktop: true"${alternative}`);
  });
}

export async function checkStartHook(type: string, root: string): Promise<Finding[]> {
  const { hookPaths, hookServices = [] } = hypervisorOf({ type });
  if (!hookPaths) return [];
  const callsUs = (path: string): boolean =>
    canAccess(join(root, path), constants.X_OK) &&
    /vhotplugcli.* vmm hook/.test(readAttribute(join(root, dirname(path)), basename(path)) ?? "");
  const files = hookPaths.flatMap((path) => [path, ...listFolder(join(root, path)).map((name) => join(path, name))]);
  const hook = files.find(callsUs);
  const effect = "so a VM would start without asking for its card";
  const install = `install vhotplug's package, or copy its packaging/libvirt-hook to ${hookPaths[0]}`;
  if (!hook) return [error(type, `no hook calls vhotplugcli, ${effect}`, install)];
  for (const unit of hookServices) {
    // The service looks for hooks only when it starts or reloads. Both set its StateChangeTimestamp.
    const service = await showUnit(unit, "ActiveState", "StateChangeTimestamp").catch(() => null);
    const lookedAt = Date.parse(service?.StateChangeTimestamp?.replace(/^\D+/, "") ?? "") + 1000;
    if (service?.ActiveState !== "active" || !(statSync(join(root, hook)).ctimeMs > lookedAt)) continue;
    return [
      warning(type, `${unit} has not looked for hooks since ${hook} came, ${effect}`, `systemctl reload ${unit}`),
    ];
  }
  return [ok(type, `${hook} is loaded`)];
}

/** Whether the VM's own definition and its hypervisor's version fit its rules. */
export async function checkDefinition(vm: VmConfig, rules: Rule[], cards: PciDevice[]): Promise<Finding[]> {
  const check = `vm ${vm.name}`;
  const { describe, tooOldFor } = hypervisorOf(vm);
  // `checkVm` reports a VM that cannot be asked.
  const definition = rules.length > 0 && (await describe?.(vm).catch(() => null));
  if (!definition) return [];
  const fix = `add it in virt-manager (Add Hardware, PCI Host Device), or as a hostdev with virsh edit ${vm.domain ?? vm.name}`;
  return [
    ...cards.map(({ address }) =>
      definition.cards.includes(address)
        ? ok(check, `it starts with ${address}`)
        : warning(check, `${address} is not in its definition, so it gets that card only after its start`, fix),
    ),
    ...rules.flatMap((rule) => {
      const [cause, wayRound = ""] = tooOldFor?.(rule, definition.version)?.split("; ") ?? [];
      return cause ? error(check, `${rule.name}: ${cause}`, wayRound) : [];
    }),
  ];
}
