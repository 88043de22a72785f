// The ways to install that a Debian lab cannot run as a service, or only slowly.
import { join } from "node:path";
import { beforeAll, expect, inject, test } from "vitest";
import { repoRoot, runOnHost } from "../lab/harness/host.ts";
import { useLab } from "../lab/harness/index.ts";
import { expectWorkingInstallation, lendNpm } from "../lab/npm-install.ts";

const ROOT = "/tmp/scratch/root";
const EXAMPLE = "/usr/share/vhotplug/example.yaml";
const slowly = { timeoutMs: 1_500_000 };

const lab = useLab({ shared: true });

/** Gives the lab's path of the package. */
async function build(format: string, arch: string, ...flags: string[]): Promise<string> {
  const product = inject("labProduct");
  const folders = ["--dist", join(product, "dist"), "--outdir", join(product, `${format}-${arch}`)];
  const script = ["--import=tsx", "scripts/package.ts", "--format", format, "--arch", arch, ...folders, ...flags];
  return (await runOnHost([process.execPath, ...script], { cwd: repoRoot })).trim().replace(product, "/opt/vhotplug");
}

/** A copy of the lab's system that is not running, so that the package's scripts find a shell and Node. */
const makeScratchRoot = () =>
  lab.run(`
    umount --recursive --lazy ${ROOT} 2>/dev/null || true
    rm -rf /tmp/scratch; mkdir -p ${ROOT} /tmp/scratch/upper /tmp/scratch/work
    mount -t overlay -o lowerdir=/,upperdir=/tmp/scratch/upper,workdir=/tmp/scratch/work scratch ${ROOT}
    mount --bind /dev ${ROOT}/dev; mount -t proc proc ${ROOT}/proc
    rm -rf ${ROOT}/etc/systemd/system/vhotplug* ${ROOT}/usr/local/bin/*
    install -D /opt/vhotplug/examples/qemu.yaml ${ROOT}${EXAMPLE}`);

async function expectInstalled(): Promise<void> {
  const inRoot = (script: string) => lab.run(["chroot", ROOT, "sh", "-ec", script]);
  expect(await inRoot(`vhotplug check ${EXAMPLE} 2>&1; vhotplugcli --version`)).toContain("is valid");
  expect(await inRoot("systemctl is-enabled vhotplug; getent group vhotplug")).toMatch(/^enabled\nvhotplug:/);
  expect(await inRoot("ls /usr/lib/vhotplug/dist/lib")).toContain(".cache");
  await inRoot("test -x /etc/libvirt/hooks/qemu.d/vhotplug");
}

async function expectRemoved(): Promise<void> {
  const left = `rm ${ROOT}${EXAMPLE}; cd /tmp/scratch/upper; find etc usr -path '*vhotplug*' '(' -type f -o -type l ')'`;
  expect(await lab.run(left)).toBe("");
}

beforeAll(() =>
  lab.run(`
    modprobe overlay; mkdir /var/tmp/upper /var/tmp/work
    mount -t overlay -o lowerdir=/usr:/opt/peer/amd64/usr,upperdir=/var/tmp/upper,workdir=/var/tmp/work tools /usr`),
);

// Their databases know nothing of the system's packages, so they cannot check the dependencies.
test.each([
  ["rpm", `rpm --root ${ROOT} --nodeps`, "--upgrade --replacepkgs", "--erase"],
  ["archlinux", `pacman --root ${ROOT} --dbpath ${ROOT}/tmp --config /tmp/pacman.conf --noconfirm -dd`, "-U", "-R"],
])("the %s package is installed, installed again and removed in a scratch root", async (format, tool, add, remove) => {
  const file = await build(format, "amd64");
  await makeScratchRoot();
  // As on Fedora and Arch.
  await lab.run(`ln -sf bash ${ROOT}/usr/bin/sh`);
  await lab.writeFile("/tmp/pacman.conf", "[options]\nArchitecture = auto\nSigLevel = Never\nLogFile = /tmp/log\n");
  const run = async (words: string) =>
    expect(await lab.run(`${tool} ${words} 2>&1`)).not.toMatch(/error|fail|differ|vhotplug:/i);
  await run(`${add} ${file}`);
  await run(`${add} ${file}`);
  await expectInstalled();
  await run(`${remove} vhotplug`);
  await expectRemoved();
});

test("a package that carries its Node needs no other", async () => {
  const file = await build("deb", "amd64", "--node", process.execPath);
  expect(await lab.run(["dpkg-deb", "--field", file, "Depends"])).not.toContain("nodejs");
  await makeScratchRoot();
  await lab.run(`rm ${ROOT}/usr/bin/node; dpkg --root ${ROOT} --install ${file}`, slowly);
  await expectInstalled();
});

test("the arm64 package checks a config, and its native modules load", async () => {
  await lab.run(["dpkg-deb", "--extract", await build("deb", "arm64"), "/tmp/arm64"]);
  const libraries = "/opt/peer/arm64/usr/lib/aarch64-linux-gnu";
  const node = `qemu-aarch64 ${libraries}/ld-linux-aarch64.so.1 --library-path ${libraries} /opt/peer/arm64/usr/bin/node --jitless`;
  const run = (args: string) => lab.run(`cd /tmp/arm64/usr/lib/vhotplug; ${node} ${args}`, slowly);
  expect(await run("dist/vhotplug.cjs check /opt/vhotplug/examples/qemu.yaml")).toContain("is valid");
  const script = `[process.arch, require("koffi").load(null).func("int abs(int)")(-3), typeof require("usb").WebUSB].join()`;
  expect(await run(`--print '${script}'`)).toBe("arm64,3,function");
});

test("npm builds and installs it from a git URL", async () => {
  const clone = await lendNpm(lab, { withBuildTools: true });
  // The lab's /tmp is in memory, and too small for the build tools.
  await lab.run(`TMPDIR=/var/tmp npm install --global --install-links git+file://${clone.inLab}`, slowly);
  await expectWorkingInstallation(lab);
});
