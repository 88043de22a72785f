import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { onTestFinished, vi } from "vitest";
import { runChecks } from "../../src/doctor/checks.ts";
import * as dbus from "../../src/linux/dbus/connection.ts";
import * as udev from "../../src/linux/udev.ts";
import * as discovery from "../../src/vmm/discovery.ts";
import { scratchFolder } from "./device-files.ts";

const HEALTHY = [
  "run/udev/control",
  "sys/bus/usb/devices/usb1/uevent",
  "sys/kernel/iommu_groups/0/type",
  "sys/bus/pci/drivers/vfio-pci/bind",
];

/** For what is not in files, until the test ends. */
function standIn(system) {
  class Udev {
    constructor() {
      system.loadUdev();
    }
  }
  class Bus {
    call = () => system.askLogind();
    close = () => {};
  }
  vi.spyOn(process, "geteuid").mockImplementation(() => system.uid);
  vi.spyOn(discovery, "listVms").mockImplementation((warn) => system.listVms(warn));
  vi.spyOn(udev, "Udev").mockImplementation(Udev as never);
  vi.spyOn(dbus, "BusConnection").mockImplementation(Bus as never);
  onTestFinished(() => void vi.restoreAllMocks());
}

/** A made-up machine in a folder. Every file in it is executable, and its `bin` is all of PATH. */
export function fakeSystem(files = HEALTHY) {
  const root = scratchFolder();
  const system = { uid: 0, loadUdev() {}, askLogind: async () => {}, listVms: async (_warn) => [] };
  standIn(system);
  vi.stubEnv("PATH", join(root, "bin"));
  onTestFinished(() => void vi.unstubAllEnvs());
  const write = (name, text = "", mode = 0o755) => {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text, { mode });
    return join(root, name);
  };
  for (const name of files) write(name);

  const writeConfig = (config) => {
    const general = { runtimeDir: join(root, "run/vhotplug"), persistency: false, api: { enable: false } };
    return write("config.json", JSON.stringify({ ...config, general: { ...general, ...config.general } }));
  };
  /** A line for each finding whose `check` starts with `topic`. */
  const findings = async (config, topic = "") =>
    (await runChecks(config && writeConfig(config), root))
      .filter(({ check }) => check.startsWith(topic))
      .map(({ level, check, message, fix }) => `${level} ${check}: ${message}${fix ? ` => ${fix}` : ""}`);
  const problems = async (config) => (await findings(config)).filter((line) => !/^ok |is not running \(/.test(line));
  return { root, system, write, writeConfig, findings, problems };
}

export const USB = { usbPassthrough: [{ targetVm: "work", allow: [{ interfaceClass: "hid" }] }] };
export const PCI = { pciPassthrough: [{ targetVm: "work", allow: [{ address: "0000:00:14.3" }] }] };
