#!/bin/sh
set -e

if [ "$1" = purge ]; then
  rm -rf /etc/vhotplug /var/lib/vhotplug /run/vhotplug /run/vhotplug-usb.lock
  if getent group vhotplug >/dev/null; then groupdel vhotplug || true; fi
elif [ -d /run/systemd/system ]; then
  systemctl daemon-reload || true
fi
