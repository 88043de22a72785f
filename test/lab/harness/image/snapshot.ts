// The last stage: the lab booted, warmed up and saved, so that a run only resumes it.
import { readFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { Agent } from "../agent/client.ts";
import { ensureHostPackages, runOnHost } from "../host.ts";
import { launchQemu, makeTempDir } from "../qemu.ts";
import { buildBase } from "./base.ts";
import { buildInitrd } from "./boot.ts";
import { cached } from "./cache.ts";
import { buildGuest, guestDir, processor } from "./guest.ts";
import { kernelArgs, labArgs, type Variant } from "./hardware.ts";

export interface Snapshot {
  ram: string;
  disk: string;
  state: string;
  kernelArgs: string[];
}

const common = `
  systemctl is-system-running --wait || true
  modprobe -a 9p 9pnet_virtio usbhid hid_generic evdev usb_storage uas sd_mod e1000 dummy_hcd \
    libcomposite usb_f_hid usb_f_mass_storage usb_f_fs vfio_pci vfio_iommu_type1 dm_mod
  mkdir -p ${guestDir} /run/lab
  mount -t 9p -o ro,msize=512000 modules /mnt
  # cp would ask for one page at a time.
  copy() { dd status=none bs=256K conv=sparse if=/mnt/$1 of=$2; }
  # The machine's own Node starts several times faster than Debian's, where it runs here at all.
  copy ${basename(process.execPath)} /usr/local/bin/node
  chmod 755 /usr/local/bin/node
  /usr/local/bin/node --version || rm /usr/local/bin/node
  umount /mnt
  mount -t 9p -o ro,msize=512000 product /mnt
  for file in vmlinuz initrd; do copy $file ${guestDir}/$file; done`;

const linux = `${common}
  for file in ram state; do copy $file ${guestDir}/$file; done
  modprobe -a kvm_amd vsock_loopback sg
  cd /usr/lib/x86_64-linux-gnu
  cat /usr/bin/qemu-system-x86_64 qemu/hw-usb-host.so /usr/bin/journalctl > /dev/null
  qemu-system-x86_64 -version`;

// libvirt asks QEMU what it can do, which takes long, and keeps the answer.
const probeQemu = `
  systemctl start libvirtd; virsh capabilities > /dev/null
  systemctl stop 'libvirtd*' 'virt*'; rm -r /run/libvirt/qemu`;

const warmUp: Record<Variant, string> = {
  linux: `${linux}${probeQemu}`,
  bench: linux,
  nested: `${common}
    modprobe -a kvm_amd vsock_loopback`,
  xen: `${common}
    modprobe -a xen_blkback xen_pciback
    xl list`,
};

const settle = `umount /mnt; chmod -R a+rX ${guestDir}; udevadm settle; sync`;

/** Builds whichever stages are not in the cache. */
export async function buildImage(variant: Variant): Promise<Snapshot> {
  await ensureHostPackages();
  const base = await buildBase();
  const [guest, initrd] = await Promise.all([buildGuest(base), buildInitrd(base)]);
  const kernel = kernelArgs(variant, base, initrd);
  const filesIn = (dir: string) => ({
    ram: join(dir, "ram"),
    disk: join(dir, "disk.qcow2"),
    state: join(dir, "state"),
  });
  const shares = { product: guest, modules: dirname(process.execPath), repo: guest, peer: guest };
  const argv = (dir: string, temp: string) => [
    ...labArgs({ ...filesIn(dir), variant, dir: temp, writable: true, shares }),
    ...kernel,
  ];
  const script = `${warmUp[variant]}\n${settle}`;
  const version = await runOnHost(["qemu-system-x86_64", "-version"]);

  const recipe = [argv("", ""), script, version, process.version, processor];
  const dir = await cached(variant, recipe, async (dir) => {
    const { disk, state } = filesIn(dir);
    await runOnHost(["qemu-img", "create", "-fqcow2", "-Fraw", "-b", base.disk, disk]);
    const temp = makeTempDir();
    const qemu = await launchQemu(temp, argv(dir, temp));
    try {
      const agent = new Agent();
      await agent.attach(join(temp, "agent.sock"), 600_000);
      await agent.run(script, { timeoutMs: 600_000 });
      await qemu.qmp.saveState(state);
    } catch (cause) {
      const log = readFileSync(join(temp, "console.log"), "utf8").slice(-4000);
      throw new Error(`The lab did not boot. Its console:\n${log}`, { cause });
    } finally {
      await qemu.stop();
    }
  });
  return { ...filesIn(dir), kernelArgs: kernel };
}
