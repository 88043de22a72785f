// What the packages' files say. Only the lab installs them: see test/lab/package.test.ts and test/packages.
import { spawnSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, beforeAll, expect, inject, test } from "vitest";
import { version } from "../../package.json";

const release = mkdtempSync(join(tmpdir(), "vhotplug-release-"));
const deb = (arch: string) => join(release, `vhotplug_${version}_${arch}.deb`);

function run(program: string, ...args: string[]) {
  const { status, stdout, stderr } = spawnSync(program, args, { encoding: "utf8" });
  return { status, output: stdout + stderr };
}

const pack = (...flags: string[]) =>
  run(process.execPath, "--import=tsx", "scripts/package.ts", "--dist", inject("dist"), "--outdir", release, ...flags);

beforeAll(() => expect(pack()).toMatchObject({ status: 0 }));
afterAll(() => rmSync(release, { recursive: true }));

test("there are three packages for each processor", () => {
  expect(readdirSync(release).map((name) => name.replace(version, "V"))).toEqual([
    "vhotplug-V-1-aarch64.pkg.tar.zst",
    "vhotplug-V-1-x86_64.pkg.tar.zst",
    "vhotplug-V-1.aarch64.rpm",
    "vhotplug-V-1.x86_64.rpm",
    "vhotplug_V_amd64.deb",
    "vhotplug_V_arm64.deb",
  ]);
});

test("lintian finds no error or warning that packaging/lintian-overrides does not explain", () => {
  expect(run("lintian", "--fail-on", "error,warning", deb("amd64"))).toMatchObject({ status: 0 });
});

test.each([
  ["amd64", "x64"],
  ["arm64", "arm64"],
])("the %s package has its own native modules, and every unit, man page and completion", (arch, cpu) => {
  const { output } = run("dpkg-deb", "--contents", deb(arch));
  expect(output.match(/\S+\.node$/gm)).toEqual([expect.stringContaining(cpu), expect.stringContaining(cpu)]);
  const files = [
    ...readdirSync("systemd", { recursive: true }).map((name) => `/usr/lib/systemd/system/${name}`),
    ...["man8/vhotplug.8", "man1/vhotplugcli.1", "man5/vhotplug-config.5"].map((page) => `/usr/share/man/${page}.gz`),
    ...["completions/vhotplugcli", "vendor-completions/_vhotplugcli", "vendor_completions.d/vhotplugcli.fish"],
    "/usr/lib/systemd/user/vhotplug-agent.service",
  ];
  expect(files.filter((file) => !output.includes(file))).toEqual([]);
  expect(run("dpkg-deb", "--field", deb(arch), "Depends").output).toContain("nodejs (>= 20.19)");
});

test.each([
  [["--arch", "riscv64"], '--arch takes amd64, arm64, not "riscv64"'],
  [["--node", "package.json"], "package.json is not a Linux program"],
  [["--node", "/bin/true"], "/bin/true is not Node 20.19 or later"],
])("%j is refused", (flags, message) => {
  expect(pack(...flags)).toEqual({ status: 1, output: expect.stringContaining(message) });
});
