# yaml-language-server: $schema=../schemas/config.schema.json
# Start the VM with: cloud-hypervisor --api-socket /run/vms/guest.api ...
# It has no USB of its own: see usbip.yaml.

vms:
  - { name: guest, type: cloud-hypervisor, socket: /run/vms/guest.api }

pciPassthrough:
  - description: The second network card
    targetVm: guest
    allow:
      - { address: "0000:03:00.0", vendorId: "8086", deviceId: "1533" }

blockPassthrough:
  - description: The archive
    targetVm: guest
    readOnly: true
    allow:
      - label: ARCHIVE
