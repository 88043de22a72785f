// What a VM needs before its start: its hypervisor's arguments, and its USB slots.
import { existsSync, statSync } from "node:fs";
import type { Control, DeviceView } from "../../broker/control.ts";
import { Failure } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import { linkFor } from "../../devices/links.ts";
import { changeOwner } from "../../linux/accounts.ts";
import type { VmConfig } from "../../model/config.ts";
import { type DeviceKind, type DeviceOf, PCI_DISPLAY, slotOf } from "../../model/device.ts";
import type { VmVerdict } from "../../model/verdict.ts";
import type { LaunchSyntax } from "../../vmm/launch-syntax.ts";
import { hypervisorOf } from "../../vmm/registry.ts";
import { requesterOf, vmFor } from "../access/own-devices.ts";
import type { Fields, Payload } from "../protocol/messages.ts";
import { type Call, perform, withWarnings } from "./call.ts";
import { inListOrder, vmNamed } from "./select.ts";

const NVIDIA = "10de";
/** What QEMU accepts as an id. */
const QEMU_ID = /^[A-Za-z][\w.-]*$/;

interface LaunchContext {
  config: Config;
  control: Pick<Control, "devices" | "prepareStart">;
  log: Log;
}

interface Launch extends LaunchContext {
  vm: VmConfig;
  syntax: LaunchSyntax;
  busPrefix: string | null;
  firstIndex: number;
}

type LaunchDevice<K extends DeviceKind> = DeviceView & { device: DeviceOf<K>; verdict: VmVerdict };

/** Takes a VM's cards from the host, and returns the words that start its hypervisor with its devices. */
export async function launchArgs(context: LaunchContext, request: Fields<"vmm_args">): Promise<string[]> {
  const launch = await planLaunch(context, request);
  const { name } = launch.vm;
  const withheld = withheldCards(launch);
  if (request.require_pci && devicesFor(launch, "pci").length === 0) {
    throw new Failure("not_found", withheld.join("; ") || `no PCI device matches a rule for ${name}`);
  }
  for (const sentence of withheld) launch.log.warn(sentence);
  // What can be refused is refused before any card leaves the host.
  const firmware = ovmfWords(launch);
  const tables = acpiWords(launch);
  const inputs = evdevWords(launch);
  await launch.control.prepareStart(name);
  const words = [...firmware, ...(launch.syntax.beforeCards ?? []), ...pciWords(launch), ...tables, ...inputs];
  launch.log.info(`Arguments for ${name}: ${words.join(" ") || "none"}`);
  return words;
}

async function planLaunch(context: LaunchContext, request: Fields<"vmm_args">): Promise<Launch> {
  const { config, log } = context;
  const vm = vmNamed(config, request.vm);
  const syntax = hypervisorOf(vm).launchSyntax;
  if (syntax === undefined) {
    throw new Failure("unsupported", `${vm.name} is a ${vm.type} VM, which gets its devices once it runs`);
  }
  const busPrefix = request.qemu_bus_prefix || null;
  if (busPrefix !== null && !QEMU_ID.test(busPrefix)) {
    throw new Failure("bad_request", 'the bus prefix must be a letter followed by letters, digits, "-", "." or "_"');
  }
  const hasPciRule = config.policy.pci.entries.some(({ rule }) => rule.vms.includes(vm.name));
  const adapted = hasPciRule ? await syntax.forVmWithCards?.({ vm, general: config.general, log }) : undefined;
  const firstIndex = Number(request.qemu_bus_start_index ?? 0);
  return { ...context, vm, syntax: adapted ?? syntax, busPrefix, firstIndex };
}

/** The devices that the rules give to the VM, those that the user detached among them. */
function devicesFor<K extends DeviceKind>({ control, vm }: Launch, kind: K): LaunchDevice<K>[] {
  return control.devices().filter((view): view is LaunchDevice<K> => {
    if (view.device.kind !== kind || view.verdict.to !== "vm") return false;
    const { vms } = view.verdict;
    if (kind === "pci") return vms.includes(vm.name);
    return (view.vm !== null && vms.includes(view.vm) ? view.vm : vms[0]) === vm.name;
  });
}

/** Why the VM starts without cards that its rules match. */
function withheldCards({ config, control, vm }: Launch): string[] {
  return control.devices().flatMap(({ device, verdict }) => {
    if (device.kind !== "pci" || (verdict.to === "vm" && verdict.vms.includes(vm.name))) return [];
    const isMatched = config.policy.pci.match(device)?.entry.rule.vms.includes(vm.name);
    return isMatched ? `${vm.name} does not get ${device.label}, because ${verdict.reason}` : [];
  });
}

/** A detached device keeps its number, so that the others keep their places in the guest. */
function numbered<C extends DeviceView>(
  { vm, firstIndex }: Launch,
  devices: C[],
  wordsFor: (view: C, index: number) => string[],
): string[] {
  return devices.flatMap((view, position) => {
    if (view.detached) return [];
    if (view.vm !== null && view.vm !== vm.name) {
      throw new Failure("in_use", `${view.device.label} is still in ${view.vm}`);
    }
    return wordsFor(view, firstIndex + position);
  });
}

function pciWords(launch: Launch): string[] {
  const devices = devicesFor(launch, "pci").sort(inListOrder);
  const words = numbered(launch, devices, ({ device, verdict: { rule } }, index) => {
    const sharesSlot = (other: LaunchDevice<"pci">): boolean =>
      other.verdict.rule?.sameSlot === true && slotOf(other.device.address) === slotOf(device.address);
    const slotIndex = rule?.sameSlot ? launch.firstIndex + devices.findIndex(sharesSlot) : index;
    return launch.syntax.pci(device, index, rule?.qemuUseRootBus ? null : launch.busPrefix, rule, slotIndex);
  });
  const { pciOption } = launch.syntax;
  return pciOption && words.length > 0 ? [pciOption, ...words] : words;
}

function evdevWords(launch: Launch): string[] {
  // These are attached once the VM runs.
  const comesLater = ({ rule }: VmVerdict): boolean => Boolean(rule?.inputLinux) || rule?.chooseVm === "running";
  const devices = devicesFor(launch, "evdev")
    .filter(({ verdict }) => !comesLater(verdict))
    .sort(inListOrder);
  return numbered(launch, devices, ({ device }, index) => {
    if (launch.syntax.evdev === undefined) refuse(launch, `the input device ${device.label}`);
    return launch.syntax.evdev(linkFor(device, launch.vm.name), index);
  });
}

/** A detached card counts too: the guest's firmware must not change with the user's choice. */
function ovmfWords(launch: Launch): string[] {
  const card = devicesFor(launch, "pci").find(
    ({ device, verdict }) => verdict.rule?.autoOvmf && device.vendorId === NVIDIA && device.deviceClass === PCI_DISPLAY,
  )?.device;
  if (card === undefined || launch.syntax.ovmf === "ignored") return [];
  if (launch.syntax.ovmf === undefined) refuse(launch, `OVMF, which autoOvmf asks for with ${card.label}`);
  const { ovmfCode, ovmfVars } = launch.config.general;
  if (!ovmfCode || !ovmfVars) {
    throw new Failure("config_error", `${card.label} needs OVMF; set general.ovmfCode and general.ovmfVars`);
  }
  return launch.syntax.ovmf(ovmfCode, ovmfVars);
}

function acpiWords(launch: Launch): string[] {
  const words: string[] = [];
  for (const table of launch.config.acpiTables.filter(({ targetVm }) => targetVm === launch.vm.name)) {
    const path = table.acpiTable;
    if (!existsSync(path) || !statSync(path).isFile()) {
      launch.log.warn(`Leaving out the ACPI table ${path}, which this machine does not have`);
      continue;
    }
    const option = launch.syntax.acpiTable?.(path) ?? refuse(launch, `the ACPI table ${path}`);
    const problem = changeOwner(path, table.setUser, table.setGroup);
    if (problem === null) words.push(...option);
    else launch.log.warn(`Leaving out the ACPI table ${path}, whose owner cannot be set: ${problem}`);
  }
  return words;
}

function refuse({ vm }: Launch, what: string): never {
  throw new Failure("unsupported", `${vm.name} is a ${vm.type} VM, which cannot be started with ${what}`);
}

export async function vmmArgs(call: Call, fields: Fields<"vmm_args">): Promise<Payload<"vmm_args">> {
  const vm = vmFor(call.access, fields.vm) as string;
  const prepareStart = (name: string): Promise<void> => call.control.prepareStart(name, requesterOf(call.access));
  // Each warning is about something that the VM starts without, which the caller should know too.
  const warnings: string[] = [];
  const warn = (message: string): void => {
    call.log.warn(message);
    warnings.push(message);
  };
  const control = { devices: call.control.devices, prepareStart };
  const context = { config: call.config(), control, log: { ...call.log, warn } };
  const words = await perform(call, `prepare the start of ${vm}`, () => launchArgs(context, { ...fields, vm }));
  return { vmm_args: words, ...withWarnings(warnings) };
}

export async function vmSlots(call: Call, { vm, count }: Fields<"vm_slots">): Promise<Payload<"vm_slots">> {
  return { change: await perform(call, `give ${vm} ${count} USB slots`, () => call.control.setSlots(vm, count)) };
}
