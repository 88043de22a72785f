import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { basename, join } from "node:path";
import { expect, inject, onTestFinished, test, vi } from "vitest";
import { acceptedFileOf } from "../../../src/config/locate.ts";
import { runChecks } from "../../../src/doctor/checks.ts";
import { fakeSystem, PCI, USB } from "../../fakes/system.ts";

const like = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));
const vmIn = (root, more = {}) => ({ vms: [{ name: "work", type: "qemu", socket: join(root, "qmp"), ...more }] });

test("a healthy machine has no problem, and is left as it was", async () => {
  const { root, problems, writeConfig } = fakeSystem();
  const config = { ...vmIn(root), ...USB, ...PCI };
  writeConfig(config);
  const before = readdirSync(root, { recursive: true });
  expect(await problems(config)).toEqual([]);
  expect(readdirSync(root, { recursive: true })).toEqual(before);
});

test("what a machine lacks is an error only when the config needs it", async () => {
  const { root, system, problems } = fakeSystem([]);
  system.uid = 1000;
  const levels = async (config) => (await problems(config)).map((line) => line.split(":")[0]);
  const all = ["udev", "usb", "iommu", "modules", "permissions"];
  expect(await levels(undefined)).toEqual(["config", ...all].map((check) => `warning ${check}`));
  expect(await levels({})).toEqual(["warning udev", "warning usb", "warning permissions"]);
  expect(await levels({ ...vmIn(root), ...USB })).toEqual(["error udev", "error usb", "error permissions"]);
  expect(await levels({ ...vmIn(root), ...USB, ...PCI })).toEqual(all.map((check) => `error ${check}`));
  for (const line of await problems(undefined)) expect(line).toMatch(/ => \S/);
});

test("a discovered VM is checked like one in vms, if a rule names it", async () => {
  const { system, findings } = fakeSystem([]);
  const config = { ...PCI, general: { discoverVms: true } };
  system.listVms = async () => ["work", "idle"].map((name) => ({ name, type: "libvirt", domain: name }));
  expect(await findings(config, "iommu")).toEqual(like(/^error iommu/));
  expect(await findings(config, "vm")).toEqual(like(/vm work/));

  system.listVms = async (warn) => {
    warn("cannot list the VMs");
    return [];
  };
  expect(await findings(config, "config")).toEqual(like(/is valid/, /^warning config: cannot list the VMs => /));
});

test("a rule's VM that is not among the discovered ones is named", async () => {
  const { system, findings } = fakeSystem([]);
  system.listVms = async () => [{ name: "Work", type: "libvirt", domain: "Work" }];
  expect(await findings({ ...PCI, general: { discoverVms: true } }, "config")).toEqual(
    like(/is valid/, /^warning config: .*no VM named work; did you mean "Work"\? => /),
  );
});

test("without -c, the config in /etc is used", async () => {
  const { write, findings } = fakeSystem();
  const json = write("etc/vhotplug/config.json", "[");
  expect(await findings(undefined, "config")).toEqual(like(`^error config: ${json}:1`));
  const yaml = write("etc/vhotplug/config.yaml", "vms: 3");
  const ignored = `^warning config: ${json} is not read, because there is ${yaml}`;
  expect(await findings(undefined, "config")).toEqual(like(`^error config: ${yaml}:1`, ignored));
  expect(await findings(undefined, "udev")).toEqual(["ok udev: udevd is running"]);
});

test("one mistake is one error, and a warning beside it stays a warning", async () => {
  const { findings } = fakeSystem();
  expect(await findings({ vmz: [], colour: 1 }, "config")).toEqual(like(/^error .*"vmz"/, /^warning .*"colour"/));
});

test("a refused file is reported with the config that stands in for it, until the daemon has a mended one", async () => {
  const { root, write, writeConfig, findings } = fakeSystem([]);
  const path = writeConfig({ ...vmIn(root), ...PCI });
  const accepted = { text: readFileSync(path, "utf8"), time: "noon", guardsUsb: false, runtimeDir: root };
  vi.stubEnv("VHOTPLUG_ACCEPTED_DIR", root);
  onTestFinished(() => void vi.unstubAllEnvs());
  write(basename(acceptedFileOf(path)), JSON.stringify(accepted));
  expect(await findings({ vms: 3 }, "config")).toEqual(like(/^error .*config.json:1/, /^warning .*accepted at noon/));
  expect(await findings({ vms: 3 }, "iommu")).toEqual(like(/^error iommu/));
  expect(await findings({}, "config")).toEqual(like(/is valid/, /^warning .*at noon => vhotplug reload/));
  expect(await findings({ ...vmIn(root), ...PCI }, "config")).toEqual(like(/is valid/));
  rmSync(path);
  const fixes = (await runChecks(path, root)).filter(({ check }) => check === "config").map(({ fix }) => fix);
  expect(fixes).toEqual(like(/^put the file back, or .* delete .*\.accepted/, /^put the file back/));
});

test("a missing libudev is named", async () => {
  const { system, problems } = fakeSystem();
  system.loadUdev = () => {
    throw new Error("no such file");
  };
  expect(await problems({})).toEqual(like(/libudev cannot be loaded: no such file => .*VHOTPLUG_LIBUDEV/));
});

test.each([
  ["DMAR", /=> boot with intel_iommu=on$/],
  ["IVRS", /=> boot without amd_iommu=off/],
  ["APIC", /=> turn on VT-d or AMD-Vi in the firmware/],
])("the fix for the IOMMU follows the firmware's table %s", async (table, fix) => {
  const { findings } = fakeSystem([`sys/firmware/acpi/tables/${table}`]);
  expect(await findings({ isolatedPciDevices: ["0000:00:14.3"] }, "iommu")).toEqual(like(fix));
});

test("a module need only be loadable, and is not loaded", async () => {
  const { root, write, findings } = fakeSystem([]);
  write("bin/modprobe", '#!/bin/sh\n[ "$*" = "--dry-run vfio-pci" ]\n');
  expect(
    await findings({ ...vmIn(root, { usbip: true, vsockSocket: join(root, "vsock") }), ...PCI }, "modules"),
  ).toEqual(
    like("^ok modules: vfio-pci can be loaded", "^error modules: this kernel has no usbip-host.*CONFIG_USBIP_HOST"),
  );
});

test("Xen needs pciback and its tools, and no IOMMU that dom0 can see", async () => {
  const { problems } = fakeSystem(["run/udev/control", "sys/bus/usb/devices/usb1/uevent", "bin/xenstore-ls"]);
  expect(await problems({ vms: [{ name: "work", type: "xen", domain: "work" }], ...PCI })).toEqual(
    like(
      "^error modules: xen-pciback",
      ...["xl", "xenstore-write", "xenstore-rm", "xenstore-watch"].map((name) => `^error programs: ${name} is missing`),
      "^warning vm work: it cannot be checked without xl",
    ),
  );
});

test("a hook must be an executable file", async () => {
  const { root, write, findings } = fakeSystem();
  const hooks = [write("good"), write("plain", "", 0o644), join(root, "run"), join(root, "absent")];
  const usbPassthrough = hooks.map((hook, n) => ({ targetVm: "work", hook, allow: [{ port: n + 1 }] }));
  expect(await findings({ ...vmIn(root), usbPassthrough }, "hooks")).toEqual(
    like("^ok", ...[1, 2, 3].map((n) => `^error.*chmod \\+x.*usbPassthrough\\[${n}\\]`)),
  );
});

test("a file in the place of the state folder is an error", async () => {
  const { write, problems } = fakeSystem();
  const general = { persistency: true, statePath: join(write("var"), "lib/state") };
  expect(await problems({ general })).toEqual(like("var is not a folder => change general.statePath"));
});

test("the API's socket, owners and token are checked", async () => {
  const { root, write, findings } = fakeSystem();
  const unixSocket = join(root, "api.sock");
  const check = (api) => findings({ general: { api: { transports: ["unix"], unixSocket, ...api } } }, "api");
  expect(await check({ transports: [] })).toEqual(like("^warning.*general.api.transports"));
  expect(await check({})).toEqual(like("^warning api: no daemon listens"));
  expect(await check({ unixSocket: write("file") })).toEqual(like("^error.*is not a socket"));

  const server = createServer().listen(unixSocket);
  onTestFinished(() => void server.close());
  await once(server, "listening");
  expect(await check({ tokenFile: write("token"), unixSocketUser: "root", unixSocketGroup: "no-such-group" })).toEqual(
    like("^error.*token file is empty", '^error api: there is no group "no-such-group"', "^ok api: a daemon listens"),
  );
});

test("the command exits with 1 only for an error, and prints each fix", () => {
  const { root, writeConfig } = fakeSystem();
  const doctor = (...args) =>
    spawnSync(process.execPath, [join(inject("dist"), "vhotplug.cjs"), "doctor", ...args], { encoding: "utf8" });
  const good = doctor("--json", "-c", writeConfig({}));
  expect(good.status).toBe(0);
  expect(JSON.parse(good.stdout)).toContainEqual({ check: "api", level: "ok", message: "the API is off", fix: null });

  const bad = doctor("-c", join(root, "absent\u001b.yaml"));
  expect(bad.status).toBe(1);
  expect(bad.stdout).toMatch(/^error +config +.*absent\\u001b.*\n +fix: .*\n[\s\S]*\n1 error, \d warnings?\n$/);
});
