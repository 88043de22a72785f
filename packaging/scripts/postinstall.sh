#!/bin/sh
set -e

case $1 in
  abort-*) ;;
  # dpkg has upgraded Node.
  triggered) /usr/lib/vhotplug/packaging/vhotplug-setup compile ;;
  *) /usr/lib/vhotplug/packaging/vhotplug-setup install ;;
esac
