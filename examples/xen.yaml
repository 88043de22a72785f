# yaml-language-server: $schema=../schemas/config.schema.json
# Run vhotplug in dom0. The domain is the name that `xl list` shows.

vms:
  - { name: guest, type: xen, domain: guest }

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

blockPassthrough:
  - description: The archive
    targetVm: guest
    readOnly: true
    allow:
      - label: ARCHIVE
