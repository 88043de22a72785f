#!/bin/sh
set -e

# dpkg says why it calls, and rpm how many versions will remain. pacman calls only for a removal.
case $1 in
  upgrade | failed-upgrade | deconfigure | [1-9]) ;;
  *) /usr/lib/vhotplug/packaging/vhotplug-setup remove ;;
esac
