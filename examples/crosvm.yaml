# yaml-language-server: $schema=../schemas/config.schema.json
# Start the VM with: crosvm run --socket /run/vms/guest.sock $(vhotplugcli vmm args --vm guest) ...
# Without those arguments it would not get the card.

vms:
  - { name: guest, type: crosvm, socket: /run/vms/guest.sock }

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

general:
  crosvm: /usr/local/bin/crosvm
