// The lab's initramfs. It lays the agent and the settings over the base system at boot,
// so that changing them does not rebuild the disk.
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";
import { words } from "../qemu.ts";
import type { Base } from "./base.ts";
import { cached } from "./cache.ts";
import { type Initramfs, writeInitramfs } from "./initramfs.ts";

const maskedUnits = words(`
  getty.target timers.target systemd-firstboot.service ldconfig.service
  systemd-hwdb-update.service systemd-journal-catalog-update.service systemd-sysusers.service
  e2scrub_reap.service lvm2-monitor.service xendomains.service usbguard.service usbguard-dbus.service`);

const settings = {
  "etc/hostname": "lab\n",
  "etc/hosts": "127.0.0.1 localhost lab\n",
  "etc/machine-id": `${"1ab0".repeat(8)}\n`,
  "etc/modprobe.d/lab.conf": [
    "options dummy_hcd num=4 is_super_speed=1",
    "options usb_storage delay_use=0",
    "options kvm halt_poll_ns=0\n",
  ].join("\n"),
  "etc/udev/rules.d/90-lab.rules": 'KERNEL=="kvm", MODE="0666"\n',
  "etc/systemd/system.conf.d/lab.conf": "[Manager]\nDefaultStartLimitIntervalSec=0\n",
  "etc/systemd/journald.conf.d/lab.conf": "[Journal]\nStorage=volatile\nRateLimitBurst=0\nCompress=no\nReadKMsg=no\n",
  "etc/systemd/system/lab-agent.service": [
    "[Service]",
    "ExecStartPre=udevadm wait /dev/virtio-ports/agent",
    "ExecStart=/usr/bin/node /usr/local/lib/lab-agent.cjs",
    "Environment=HOME=/root",
    // To the commands that it runs, it then looks like a login shell. In a service, vhotplugcli starts Node twice.
    "UnsetEnvironment=INVOCATION_ID",
    "Delegate=pids",
    "DelegateSubgroup=shell",
    "LimitMEMLOCK=infinity",
    "TimeoutStartSec=infinity",
    "OOMPolicy=continue\n",
  ].join("\n"),
};

// At each switch between programs, QEMU forgets where their translated code is. So let each run for longer.
const lengthenTimeSlice = `
  if [ "$time_slice_ms" ]; then
    mount -t debugfs debugfs /sys/kernel/debug
    echo NO_WAKEUP_PREEMPTION > /sys/kernel/debug/sched/features
    echo $((time_slice_ms * 1000000)) > /sys/kernel/debug/sched/base_slice_ns
    umount /sys/kernel/debug
  fi`;

const init = `
  ${lengthenTimeSlice}
  until mount -t ext4 -o noatime /dev/vda /mnt; do sleep 0.1; done
  cp -r /overlay/. /mnt
  cd /mnt/etc/systemd/system
  rm -f *.wants/libvirt* *.wants/virt* *.wants/ssh* display-manager.service
  for unit in ${maskedUnits.join(" ")}; do ln -sf /dev/null $unit; done
  ln -s ../lab-agent.service multi-user.target.wants/
  cd /
  exec switch_root /mnt /sbin/init`;

export async function buildInitrd(base: Base): Promise<string> {
  const files = { ...settings, "usr/local/lib/lab-agent.cjs": bundleAgent() };
  const recipe: Initramfs = {
    // With xHCI first, the emulated controller is always buses 1 and 2.
    modules: words("virtio_pci virtio_blk crc32c_generic ext4 xhci_pci"),
    init,
    files: Object.fromEntries(Object.entries(files).map(([path, text]) => [`overlay/${path}`, text])),
  };
  const dir = await cached("initrd", [base, recipe], (dir) => writeInitramfs(base, recipe, join(dir, "initrd")));
  return join(dir, "initrd");
}

function bundleAgent(): string {
  const { outputFiles } = buildSync({
    entryPoints: [fileURLToPath(new URL("../agent/server.ts", import.meta.url))],
    bundle: true,
    platform: "node",
    // Keeps comments and paths out of the cache key.
    minifyWhitespace: true,
    write: false,
  });
  return outputFiles.map((file) => file.text).join("");
}
