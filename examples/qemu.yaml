# yaml-language-server: $schema=../schemas/config.schema.json
# Start QEMU with a QMP socket, a USB controller, and a root port for each PCI, input or block device:
#   -machine q35 -qmp unix:/run/vms/guest.qmp,server=on,wait=off -device qemu-xhci
#   -device pcie-root-port,id=rp1,chassis=1 -device pcie-root-port,id=rp2,chassis=2
#   -device pcie-root-port,id=rp3,chassis=3

vms:
  - { name: guest, type: qemu, socket: /run/vms/guest.qmp }

usbPassthrough:
  - description: Security keys
    targetVm: guest
    allow:
      - vendorId: "1050"

pciPassthrough:
  - description: The second network card
    targetVm: guest
    allow:
      - { address: "0000:03:00.0", vendorId: "8086", deviceId: "1533" }

evdevPassthrough:
  - description: The touchpad
    targetVm: guest
    allow:
      - { property: ID_INPUT_TOUCHPAD, value: "1" }

blockPassthrough:
  - description: The archive
    targetVm: guest
    readOnly: true
    allow:
      - label: ARCHIVE
