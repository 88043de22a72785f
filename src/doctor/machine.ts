// What the machine must offer: udev, the buses, the kernel's modules, permissions, programs and logind.
import { constants, existsSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { messageOf } from "../common/failure.ts";
import { canAccess, findProgram, run } from "../common/run.ts";
import type { Config } from "../config/config.ts";
import { BusConnection } from "../linux/dbus/connection.ts";
import { listFolder } from "../linux/sysfs.ts";
import { Udev } from "../linux/udev.ts";
import { error, type Finding, ok, problemIf, warning } from "../model/finding.ts";
import type { Program } from "../vmm/hypervisor.ts";
import { programsFor } from "../vmm/registry.ts";
import { type Needs, needsOf, rulesOf } from "./needs.ts";

const MODPROBE_TIMEOUT_MS = 10_000;

/** `path` exists in sysfs when the module is loaded or built in. */
const MODULES = [
  { name: "vfio-pci", need: "vfio", purpose: "PCI passthrough", option: "VFIO_PCI", path: "bus/pci/drivers/vfio-pci" },
  {
    name: "xen-pciback",
    need: "pciback",
    purpose: "PCI passthrough on Xen",
    option: "XEN_PCIDEV_BACKEND",
    path: "bus/pci/drivers/pciback",
  },
  { name: "usbip-host", need: "usbip", purpose: "USB/IP", option: "USBIP_HOST", path: "bus/usb/drivers/usbip-host" },
  { name: "vhost_vsock", need: "vsock", purpose: "vsock", option: "VHOST_VSOCK", path: "class/misc/vhost-vsock" },
] as const;

type Module = (typeof MODULES)[number];

/** Without a config, it looks at what most configs need. */
export async function checkKernel(config: Config | null, root: string): Promise<Finding[]> {
  const needs = needsOf(config);
  const matters = (need: keyof Needs): boolean => needs[need] || (config === null && need === "vfio");
  const modprobe = findProgram(config?.general.modprobe ?? "modprobe");
  const modules = MODULES.filter(({ need }) => matters(need));
  return [
    checkUdev(needs.devices, root),
    checkUsb(needs.usb, root),
    ...(matters("vfio") ? [checkIommu(needs.vfio, root)] : []),
    ...(await Promise.all(modules.map((module) => checkModule(module, needs[module.need], modprobe, root)))),
  ];
}

function checkUdev(needed: boolean, root: string): Finding {
  const problem = problemIf(needed);
  try {
    new Udev();
  } catch (cause) {
    const fix = "install libudev (libudev1 on Debian), or set VHOTPLUG_LIBUDEV to its path";
    return problem("udev", `libudev cannot be loaded: ${messageOf(cause)}`, fix);
  }
  if (existsSync(join(root, "run/udev/control"))) return ok("udev", "udevd is running");
  const fix = "systemctl start systemd-udevd; in a container, share the host's /run/udev and network";
  return problem("udev", "udevd is not running, so new devices are not noticed", fix);
}

function checkUsb(needed: boolean, root: string): Finding {
  const buses = listFolder(join(root, "sys/bus/usb/devices")).filter((name) => /^usb\d+$/.test(name));
  if (buses.length > 0) return ok("usb", `USB buses: ${buses.length}`);
  const fix = "load the controller's driver (modprobe xhci_pci), and make sure that no VM has the controller";
  return problemIf(needed)("usb", "this machine has no USB bus", fix);
}

function checkIommu(needed: boolean, root: string): Finding {
  const groups = listFolder(join(root, "sys/kernel/iommu_groups"));
  if (groups.length > 0) return ok("iommu", `IOMMU groups: ${groups.length}`);
  // The firmware has these tables only when the IOMMU is on there.
  const tables = listFolder(join(root, "sys/firmware/acpi/tables"));
  let fix = "turn on VT-d or AMD-Vi in the firmware, and on Intel boot with intel_iommu=on";
  if (tables.includes("DMAR")) fix = "boot with intel_iommu=on";
  if (tables.includes("IVRS")) fix = "boot without amd_iommu=off and iommu=off";
  return problemIf(needed)("iommu", "the IOMMU is off, and PCI passthrough needs it", fix);
}

async function checkModule(module: Module, needed: boolean, modprobe: string | null, root: string): Promise<Finding> {
  const { name, purpose, option, path } = module;
  if (existsSync(join(root, "sys", path))) return ok("modules", `${name} is loaded`);
  const problem = problemIf(needed);
  if (modprobe === null) {
    const message = `${name} is not loaded, and there is no modprobe to load it for ${purpose}`;
    return problem("modules", message, "install kmod, put /sbin on PATH, or set general.modprobe");
  }
  const dryRun = await run(modprobe, ["--dry-run", name], { timeoutMs: MODPROBE_TIMEOUT_MS }).catch(() => null);
  if (dryRun?.exitCode === 0) return ok("modules", `${name} can be loaded`);
  const fix = `install the modules of the running kernel, or use one built with CONFIG_${option}`;
  return problem("modules", `this kernel has no ${name}, and ${purpose} needs it`, fix);
}

export function checkPermissions(config: Config | null): Finding[] {
  const notRoot = problemIf(needsOf(config).devices);
  const fix = "run the daemon, and this command, with sudo";
  const user =
    process.geteuid?.() === 0
      ? ok("permissions", "running as root")
      : notRoot("permissions", "only root can take devices from the host", fix);
  if (config === null) return [user];
  const { runtimeDir, persistency, statePath } = config.general;
  return [
    user,
    checkFolder("permissions", runtimeDir, "general.runtimeDir"),
    ...(persistency ? [checkFolder("permissions", dirname(statePath), "general.statePath")] : []),
  ];
}

/** The daemon makes the folders that are missing. */
export function checkFolder(check: string, folder: string, key: string): Finding {
  let existing = resolve(folder);
  while (!existsSync(existing)) existing = dirname(existing);
  if (!statSync(existing).isDirectory()) return error(check, `${existing} is not a folder`, `change ${key}`);
  if (canAccess(existing, constants.W_OK | constants.X_OK)) return ok(check, `${folder} can be written`);
  return error(check, `${existing} cannot be written`, `run as root, make it writable, or change ${key}`);
}

export function checkPrograms(config: Config): Finding[] {
  const { general, policy, vms } = config;
  const kmod = (key: "modprobe" | "modinfo"): Program => ({
    name: general[key],
    fix: `install kmod, or set general.${key} to its path; driverPath selectors need it`,
  });
  const programs = [
    ...vms.flatMap((vm) => programsFor(vm, general)),
    ...(policy.usesDriverPath ? [kmod("modprobe"), kmod("modinfo")] : []),
  ];
  const hooks = rulesOf(config).flatMap(({ hook, name }) =>
    hook ? [{ name: hook, fix: `make it executable (chmod +x), or correct the hook of ${name}` }] : [],
  );
  return [...locate("programs", programs), ...locate("hooks", hooks)];
}

function locate(check: string, programs: readonly Program[]): Finding[] {
  const byName = new Map(programs.map((program) => [program.name, program]));
  return [...byName.values()].map(({ name, fix, optional }) => {
    const path = findProgram(name);
    if (path !== null) return ok(check, `found ${path}`);
    return (optional ? warning : error)(check, `${name} is missing, or not executable`, fix);
  });
}

export async function checkLogind({ general, usbAuthorization }: Config): Promise<Finding[]> {
  const options = [
    ...(general.detachOnSleep ? ["detachOnSleep"] : []),
    ...(usbAuthorization.enable && usbAuthorization.holdWhileLocked ? ["holdWhileLocked"] : []),
  ];
  if (options.length === 0) return [];
  try {
    const bus = new BusConnection("system");
    const logind = { destination: "org.freedesktop.login1", path: "/", interface: "org.freedesktop.DBus.Peer" };
    await bus.call(logind, "Ping").finally(() => bus.close());
    return [ok("logind", "logind answers")];
  } catch (cause) {
    const fix = `systemctl start dbus systemd-logind, or turn off ${options.join(" and ")}`;
    return [error("logind", `logind cannot be asked: ${messageOf(cause)}`, fix)];
  }
}
