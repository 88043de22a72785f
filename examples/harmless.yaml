# yaml-language-server: $schema=../schemas/config.schema.json
# A config to try the daemon with. It needs no root, takes no device and saves no choices.

vms:
  - name: demo
    type: qemu
    socket: /tmp/vhotplug-demo/demo.qmp

usbPassthrough:
  - description: Security keys
    disable: true # delete this line to let the rule take devices
    targetVm: demo
    allow:
      - vendorId: "1050"

general:
  persistency: false
  runtimeDir: /tmp/vhotplug-demo/run
  api:
    enable: false
