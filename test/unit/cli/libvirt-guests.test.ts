// The command that the packages add to libvirt-guests.service, with a stand-in for virsh.
import { spawnSync } from "node:child_process";
import { readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { findProgram } from "../../../src/common/run.ts";
import { scratchFolder } from "../../fakes/device-files.ts";

const VIRSH = `#!/bin/sh
case $4 in
  list) [ -e "$0.off" ] || echo win11 ;;
  dumpxml) echo ua-vhp-pci-1 ;;
  shutdown) : > "$0.off"; echo "shutdown $5" ;;
esac`;

test.each([
  ["a stop", { EXIT_STATUS: "0" }, "shutdown win11\n"],
  ["a stop after which systemd tells no status", {}, "shutdown win11\n"],
  ["a start at which some other domain failed to resume", { EXIT_STATUS: "1" }, ""],
])("a domain with our card is shut down only if libvirt-guests is stopping: %s", (_, env, expected) => {
  const folder = scratchFolder();
  writeFileSync(join(folder, "virsh"), VIRSH, { mode: 0o755 });
  symlinkSync(findProgram("date"), join(folder, "date"));
  const unit = readFileSync("systemd/libvirt-guests.service.d/vhotplug.conf", "utf8");
  const script = /-c '(.*)'/s
    .exec(unit)[1]
    .replaceAll("\\\n", " ")
    .replace(/([$%])\1/g, "$1");
  expect(spawnSync("/bin/sh", ["-c", script], { env: { PATH: folder, ...env } }).stdout.toString()).toBe(expected);
});
