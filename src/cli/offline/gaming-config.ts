// The config that `init --gaming` prints.

import { Failure } from "../../common/failure.ts";
import { listNames, printable } from "../../common/text.ts";
import type { VmConfig } from "../../model/config.ts";
import { type Device, PCI_DISPLAY, type PciDevice } from "../../model/device.ts";
import { escapePattern } from "../../policy/selectors/python-regex.ts";
import type { VmDefinition } from "../../vmm/hypervisor.ts";
import { hypervisorOf } from "../../vmm/registry.ts";
import { indented, listLines, scalar, selectorLines } from "./yaml-lines.ts";

const DESK_KINDS = ["KEYBOARD", "MOUSE", "TOUCHPAD"];

type Domain = VmConfig & VmDefinition;

/** The other domains that list one of this one's cards take turns with it. */
export function gamingConfig(name: string, all: readonly Domain[], devices: readonly Device[]): string {
  const names = (domains: readonly Domain[]): string[] => domains.map((one) => one.name);
  const domain = all.find((one) => one.name === name);
  if (!domain) {
    throw new Failure("unknown_vm", `libvirt has no domain named ${name}; it lists ${listNames(names(all)) || "none"}`);
  }
  const cards = devices.filter((device): device is PciDevice => device.kind === "pci" && !device.bridge);
  const absent = domain.cards.find((address) => !cards.some((card) => card.address === address));
  if (absent || domain.cards.length === 0) {
    const cause = absent ? `lists the card ${absent}, which this machine does not have` : "lists no PCI card";
    throw new Failure("not_found", `${name} ${cause}; add yours in virt-manager, or as a hostdev with virsh edit`);
  }
  const ordered = [domain, ...all.filter((one) => one !== domain)];
  const usersOf = (group: PciDevice[]) =>
    ordered.filter((one) => group.some((card) => one.cards.includes(card.address)));
  const units = new Set(cards.filter(({ address }) => domain.cards.includes(address)).map(({ unit }) => unit));
  const groups = [...units].map((unit) => cards.filter((card) => card.unit === unit));
  const domains = usersOf(groups.flat());
  const vms = domains.flatMap(({ name, type }) => selectorLines({ name, type }));
  const cardRules = groups.flatMap((group) => cardRule(group, domain, names(usersOf(group))));
  const sections = [
    ['# Check this with "vhotplug doctor" after "systemctl reload vhotplug".', ...listLines("vms", vms)],
    listLines("pciPassthrough", cardRules),
    listLines("evdevPassthrough", deskRule(devices, domain, names(domains))),
  ];
  return sections.map((lines) => lines.join("\n")).join("\n\n");
}

function cardRule(group: PciDevice[], domain: Domain, vms: string[]): string[] {
  const listed = group.filter(({ address }) => domain.cards.includes(address));
  const others = group.filter((card) => !listed.includes(card));
  const selectors = listed.flatMap(({ label, address }) => selectorLines({ description: label, address }));
  const hasScreen = group.some(({ deviceClass }) => deviceClass === PCI_DISPLAY);
  return ruleLines(vms, [
    "returnToHost: true",
    ...(hasScreen ? ["stopDesktop: true # logs you out, unless the desktop runs on another card"] : []),
    ...others.map(({ label }) => printable(`# The host also loses ${label}, which is in the same IOMMU group.`)),
    ...listLines("allow", selectors),
  ]);
}

function deskRule(devices: readonly Device[], domain: Domain, vms: string[]): string[] {
  const names = devices.flatMap((device) =>
    device.kind === "evdev" && DESK_KINDS.some((kind) => device.properties[`ID_INPUT_${kind}`]) ? device.name : [],
  );
  if (names.length === 0) return [];
  const isTooOld = hypervisorOf(domain).tooOldFor?.({ inputLinux: true }, domain.version);
  const selectors = [...new Set(names)].flatMap((name) => selectorLines({ name: `${escapePattern(name)}$` }));
  return ruleLines(vms, [
    "chooseVm: running",
    "tag: desk",
    "includeUsb: true",
    isTooOld
      ? "# This libvirt is too old for inputLinux, so there is no hotkey, and Windows needs the virtio input driver."
      : "inputLinux: true # both Ctrl keys switch between guest and host",
    ...listLines("allow", selectors),
  ]);
}

function ruleLines(vms: string[], options: string[]): string[] {
  return [`- allowedVms: ${scalar(vms)}`, ...indented(options)];
}
