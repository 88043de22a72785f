// The slow stage: a Debian system with nothing of the harness in it.
import { existsSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { progress, runOnHost } from "../host.ts";
import { cached } from "./cache.ts";

const suite = "trixie";

const packages = `
  systemd-sysv udev dbus kmod linux-image-amd64 busybox-static
  qemu-system-x86 ovmf nodejs python3 python3-pyudev python3-psutil
  lvm2 cryptsetup-bin mdadm fdisk e2fsprogs dosfstools fuse3 fuse2fs
  socat procps iproute2 pciutils usbutils strace usbguard
  libvirt-daemon-system libvirt-clients apparmor sudo libpam-systemd dbus-user-session
  greetd weston pipewire wireplumber alsa-utils uhubctl
  usbredirect qemu-system-modules-spice openssh-server openssl tcpdump
  xen-hypervisor-4.20-amd64 xen-utils-4.20 qemu-system-xen`
  .trim()
  .split(/\s+/);

const unwanted = [
  "/usr/share/{doc,man,info,locale}/*",
  "/usr/lib/modules/*/kernel/drivers/{infiniband,staging,iio,comedi,net/wireless}/*",
  "/usr/lib/modules/*/kernel/drivers/gpu/drm/{amd,i915,nouveau,radeon,xe}/*",
  "/usr/lib/modules/*/kernel/{sound/soc,drivers/media/pci,drivers/media/dvb-frontends}/*",
].flatMap((pattern) => {
  const [head, choices = "", tail] = pattern.split(/[{}]/);
  return choices.split(",").map((choice) => `${head}${choice}${tail}`);
});

const options = [
  "--variant=apt",
  "--architectures=amd64",
  `--include=${packages.join(",")}`,
  "--dpkgopt=force-unsafe-io",
  ...unwanted.map((path) => `--dpkgopt=path-exclude=${path}`),
  // The lab brings its own initramfs, and Debian's takes long to generate.
  '--essential-hook=chroot "$1" dpkg-divert --no-rename /usr/sbin/update-initramfs',
  '--essential-hook=ln -s /bin/true "$1/usr/sbin/update-initramfs"',
];

const makeDisk = `
  mkdir root
  tar -xf root.tar -C root --numeric-owner --exclude='./dev/*'
  mke2fs -q -t ext4 -O ^has_journal,^metadata_csum -d root disk.raw 4G
  gzip -dc root/boot/xen-*-amd64.gz > xen`;

export interface Base {
  /** The unpacked system, from which later stages take programs and modules. */
  root: string;
  disk: string;
  kernel: string;
  kernelVersion: string;
  xen: string;
}

export async function buildBase(): Promise<Base> {
  const dir = await cached("base", [suite, options, makeDisk], bootstrap);
  const root = join(dir, "root");
  const [kernelVersion = ""] = readdirSync(join(root, "usr/lib/modules"));
  return {
    root,
    disk: join(dir, "disk.raw"),
    kernel: join(root, `boot/vmlinuz-${kernelVersion}`),
    kernelVersion,
    xen: join(dir, "xen"),
  };
}

async function bootstrap(dir: string): Promise<void> {
  const tarball = join(dir, "root.tar");
  await mmdebstrap(options, tarball);
  progress("making the disk");
  const asRoot = process.getuid?.() === 0 ? [] : ["fakeroot"];
  await runOnHost([...asRoot, "sh", "-ec", makeDisk], { cwd: dir });
  rmSync(tarball);
}

/** For the lab's release of Debian, from this machine's mirror. */
export async function mmdebstrap(flags: string[], target: string): Promise<void> {
  const keyring = "/usr/share/keyrings/debian-archive-keyring.gpg";
  await runOnHost(
    [
      "mmdebstrap",
      ...flags,
      ...(existsSync(keyring) ? [`--keyring=${keyring}`] : []),
      ...(await inheritedAptOptions()),
      suite,
      target,
      `deb ${await debianMirror()} ${suite} main`,
    ],
    { onStderr: (text) => text.match(/(?<=^I: ).*/gm)?.forEach(progress) },
  );
}

async function debianMirror(): Promise<string> {
  if (process.env.VHOTPLUG_LAB_MIRROR) return process.env.VHOTPLUG_LAB_MIRROR;
  const format = "--format=$(REPO_URI)";
  const found = await runOnHost(["apt-get", "indextargets", format, "Label: Debian"]);
  const [mirror] = found.split("\n");
  if (mirror) return mirror;
  throw new Error("apt knows no Debian mirror: run apt-get update, or set VHOTPLUG_LAB_MIRROR");
}

// The machine's mirror may be reachable only with the machine's proxy and date settings.
async function inheritedAptOptions(): Promise<string[]> {
  const settings = await runOnHost(["apt-config", "dump"]);
  const wanted = /^Acquire::(https?::|Check-|Retries).*/gim;
  return (settings.match(wanted) ?? []).map((line) => `--aptopt=${line}`);
}
