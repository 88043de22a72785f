// What a new user runs first: the two commands that show this machine and suggest the next step.
import { parseConfig } from "../../config/load.ts";
import { deviceName } from "../../model/device.ts";
import { isHub } from "../../model/usb-classes.ts";
import { listVms } from "../../vmm/discovery.ts";
import { hypervisorOf } from "../../vmm/registry.ts";
import { authorizationConfig, exampleConfig } from "../offline/example-config.ts";
import { gamingConfig } from "../offline/gaming-config.ts";
import { openMachine, warn } from "../offline/machine.ts";
import { print, table } from "../output.ts";
import type { Values } from "../parser/syntax.ts";

/** Input devices on USB are read only for a config that asks for them. */
const WITH_USB_INPUT = "evdevPassthrough: [{ targetVm: any, includeUsb: true, allow: [{ name: . }] }]";

async function initGaming(domain: string, listFile?: string): Promise<number> {
  const { config } = await parseConfig(`${WITH_USB_INPUT}\ngeneral: { discoverVms: true }`, "init.yaml");
  const [{ devices }, vms] = await Promise.all([openMachine(config, listFile), listVms(warn)]);
  const domains = [];
  for (const vm of vms) {
    const definition = await hypervisorOf(vm).describe?.(vm);
    if (definition) domains.push({ ...vm, ...definition });
  }
  console.log(gamingConfig(domain, domains, devices));
  return 0;
}

export async function init({ devices, authorize, gaming }: Values): Promise<number> {
  if (gaming !== undefined && authorize) throw new Error("Give --gaming or --authorize, not both");
  if (gaming !== undefined) return initGaming(gaming, devices);
  const machine = await openMachine(null, devices);
  if (authorize) console.log(authorizationConfig(machine));
  else console.log(exampleConfig(machine, devices === undefined ? await listVms(warn) : []));
  return 0;
}

/** What `vhotplug` does with neither root nor `-c`: it shows what there is, and changes nothing. */
export async function preview(): Promise<number> {
  const [{ devices }, vms] = await Promise.all([openMachine(null), listVms(warn)]);
  const rows = devices
    .filter((device) => device.kind === "usb")
    .filter((device) => !isHub(device))
    .map((device) => [
      device.sysName,
      `${device.vendorId}:${device.productId}`,
      deviceName(device),
      device.serial ?? "-",
    ]);
  const [device, vm] = [rows[0]?.[0] ?? "DEVICE", vms[0]?.name ?? "NAME"];
  const [, program = "vhotplug"] = process.argv;
  // sudo may find neither this Node nor a program that is not installed.
  const isInstalled = !program.endsWith(".cjs");
  const start = (name: string): string =>
    isInstalled ? name : `${process.execPath} ${program.replace(/vhotplug\.cjs$/, `${name}.cjs`)}`;
  print(
    ...(rows.length > 0 ? table([["DEVICE", "ID", "NAME", "SERIAL"], ...rows]) : ["No USB device is connected."]),
    "",
    vms.length > 0 ? `VMs: ${vms.map(({ name }) => name).join(", ")}` : "No VM was found; a config can name them.",
    "",
    "Moving a device needs root, and so do the console and vhotplugcli's socket. Start the daemon, then lend one:",
    `  sudo ${start("vhotplug")}`,
    `  sudo ${start("vhotplugcli")} usb attach ${device} --vm ${/^[\w.-]+$/.test(vm) ? vm : "NAME"} --permanent`,
  );
  return 0;
}
