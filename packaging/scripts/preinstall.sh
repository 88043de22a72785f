#!/bin/sh
set -e

# A hook that the user wrote under our name is kept, outside the folder whose every file libvirt runs.
hook=/etc/libvirt/hooks/qemu.d/vhotplug
if [ -f $hook ] && ! grep -q "^# vhotplug's hook for libvirt" $hook; then
  mv --backup=numbered $hook /etc/libvirt/hooks/vhotplug.old
  echo "vhotplug: your $hook is replaced, and kept as /etc/libvirt/hooks/vhotplug.old" >&2
fi
