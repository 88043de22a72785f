# yaml-language-server: $schema=../schemas/config.schema.json
# USB/IP over vsock, for a hypervisor without USB or in place of its own. Run `vhotplug guest` in each guest.

vms:
  # cloud-hypervisor --vsock cid=3,socket=/run/vms/guest.vsock ...
  - name: guest
    type: cloud-hypervisor
    socket: /run/vms/guest.api
    usbip: true
    vsockSocket: /run/vms/guest.vsock

  # qemu-system-x86_64 -device vhost-vsock-pci,guest-cid=4 ...
  - name: printing
    type: qemu
    socket: /run/vms/printing.qmp
    usbip: true
    cid: 4

usbPassthrough:
  - description: Security keys
    targetVm: guest
    allow:
      - vendorId: "1050"

  - description: Printers
    targetVm: printing
    allow:
      - interfaceClass: printer
