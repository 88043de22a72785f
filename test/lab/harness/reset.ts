// Scripts that undo what a case did inside the lab. Starting a program is slow there,
// so each step first checks, with shell built-ins, whether it has anything to do.
import { removeGadgets } from "./devices/gadgets.ts";
import { putBack } from "./product.ts";

const stopProcesses = `
  kill_group() {
    for pid in $(cat /sys/fs/cgroup/system.slice/$1/cgroup.procs); do
      [ $pid = $$ ] || [ $pid = $PPID ] || kill -9 $pid 2>/dev/null
    done
  }
  if [ -d /sys/fs/cgroup/system.slice/vhotplug.service ]; then
    kill_group vhotplug.service
    systemctl stop vhotplug.service
  fi
  # The unit keeps the daemon's USB port claims even while it is stopped.
  if [ -d /run/vhotplug ] && [ "$(systemctl show -P NFileDescriptorStore vhotplug.service)" != 0 ]; then
    systemctl reset-failed vhotplug.service
    systemctl clean --what=fdstore vhotplug.service
  fi
  if [ -d /run/libvirt/qemu ]; then
    kill -9 $(grep -h . /run/libvirt/qemu/*.pid)
    systemctl stop 'libvirtd*' 'virt*'
    rm -rf /run/libvirt/qemu /etc/libvirt/qemu/*.xml /etc/libvirt/hooks/qemu.d/vhotplug
    rm -rf /etc/libvirt/qemu/autostart /var/lib/libvirt/qemu/save/* /var/lib/libvirt/qemu/snapshot/*
  fi
  if [ -e /proc/xen/capabilities ]; then
    xl list | while read -r name id rest; do
      [ $id = ID ] || [ $id = 0 ] || xl destroy $id
    done
    for address in $(xl pci-assignable-list); do xl pci-assignable-remove $address; done
  fi
  kill_group lab-agent.service/shell`;

const releaseDisks = `
  while read -r device rest; do
    [ $device = Filename ] || swapoff $device
  done < /proc/swaps
  mounts=
  while read -r device path rest; do
    case $device in /dev/vda) ;; /dev/*) mounts="$path $mounts" ;; esac
  done < /proc/mounts
  [ -z "$mounts" ] || umount $mounts
  # Twice, since RAID can be above or below device-mapper.
  for pass in 1 2; do
    for disk in /sys/block/dm-*; do [ -e $disk ] && dmsetup remove_all; break; done
    for disk in /sys/block/md*; do [ -e $disk ] && mdadm --stop /dev/\${disk##*/}; done
  done
  for disk in /sys/block/loop*/loop; do [ -e $disk ] && losetup -D; break; done`;

/** Runs while the devices are still plugged in. */
export const beforeUnplug = `
  set +e
  ${stopProcesses}
  ${releaseDisks}
  set -e
  ${putBack}
  ${removeGadgets("*")}`;

export const afterUnplug = `
  echo 1 > /sys/bus/usb/drivers_autoprobe
  echo 1 > /sys/module/usbcore/parameters/authorized_default
  for hub in /sys/bus/usb/devices/usb*; do
    echo 1 > $hub/authorized_default
    echo 1 > $hub/interface_authorized_default
  done
  # The kernel takes a moment to notice an unplug.
  while set -- /sys/bus/usb/devices/*-[1-9]*; [ -e $1 ]; do sleep 0.05; done
  rm -rf /run/lab /etc/vhotplug /var/lib/vhotplug /run/vhotplug
  mkdir -m 777 /run/lab
  udevadm settle
  dmesg --clear`;
