# yaml-language-server: $schema=../schemas/config.schema.json
# Devices go to the running domain only. Its saved definition is never changed.

vms:
  - { name: guest, type: libvirt, domain: debian12, uri: "qemu:///system" }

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
