// The hook's file, with stand-ins for the programs that it runs.
import { spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { beforeEach, expect, test } from "vitest";
import { findProgram } from "../../../src/common/run.ts";

const card = (bus: string) => `<hostdev mode='subsystem' type='pci' managed='yes'>
  <source><address domain='0x0000' bus='0x${bus}' slot='0x00' function='0x0'/></source>
  <address type='pci' domain='0x0000' bus='0x01' slot='0x00' function='0x0'/>
</hostdev>`;
const LENT = "<hostdev mode='subsystem' type='usb'><alias name='ua-vhp-usb-1-2-345'/></hostdev>";

let folder: string;
const script = (name: string, text: string) => writeFileSync(join(folder, name), `#!/bin/sh\n${text}`, { mode: 0o755 });

function hook(operation: string, devices: string) {
  const input = `<domain><devices>${devices}</devices></domain>\n`;
  const args = [join(folder, "hook"), "my domain", operation, "begin", "-"];
  const { status, stdout, stderr } = spawnSync("/bin/sh", args, { input, env: { PATH: folder }, encoding: "utf8" });
  return { status, output: stdout + stderr };
}

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), "vhotplug-hook-"));
  script("hook", readFileSync("packaging/libvirt-hook", "utf8").replaceAll("/var/lib/vhotplug", folder));
  for (const name of ["cat", "env"]) symlinkSync(findProgram(name), join(folder, name));
  writeFileSync(join(folder, "cards"), "0000:00:1f.3\n0000:01:00.0\n");
  script("vhotplugcli", 'printf "%s|" "$@"; cat; exit 1');
  return () => rmSync(folder, { recursive: true });
});

test.each(["prepare", "start", "started", "stopped", "release", "restore", "migrate", "reconnect"])(
  "%s succeeds for a domain with nothing of ours, though the client would fail",
  (operation) => {
    for (const devices of ["", card("02")]) expect(hook(operation, devices)).toEqual({ status: 0, output: "" });
  },
);

test.each([
  ["prepare", card("01")],
  ["release", card("02") + card("01")],
  ["restore", LENT],
  ["migrate", LENT],
])("at %s, the client decides about a domain with something of ours", (operation, devices) => {
  const output = `-t|unix|vmm|hook|--domain=my domain|${operation}|<domain><devices>${devices}</devices></domain>\n`;
  expect(hook(operation, devices)).toEqual({ status: 1, output });
});

test("the client is sent to the socket that the daemon has named", () => {
  writeFileSync(join(folder, "api-socket"), "/run/my api.sock\n");
  expect(hook("prepare", card("01")).output).toMatch(/^-t\|unix\|-u\|\/run\/my api.sock\|vmm\|/);
});

test.each(["cards", "vhotplugcli", "cat"])("without %s, it stops no domain", (name) => {
  rmSync(join(folder, name));
  expect(hook("prepare", card("01")).status).toBe(0);
});

test("at boot, it waits until the daemon has listed its cards", () => {
  rmSync(join(folder, "cards"));
  script("systemctl", `case $1 in is-active) echo activating ;; start) echo 0000:01:00.0 > ${folder}/cards ;; esac`);
  expect(hook("prepare", card("01")).output).toContain("prepare");
});
