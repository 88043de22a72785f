# yaml-language-server: $schema=../schemas/config.schema.json
# A laptop whose desktop, network and calls each run in a VM. laptop.json says the same.

vms:
  - { name: desktop, type: qemu, socket: /run/vms/desktop.qmp, cid: 3 }
  - { name: network, type: qemu, socket: /run/vms/network.qmp }
  - { name: calls, type: qemu, socket: /run/vms/calls.qmp }
  - { name: work, type: qemu, socket: /run/vms/work.qmp }

usbPassthrough:
  - description: Security keys
    allowedVms: [work, desktop] # the user picks one
    allow:
      - vendorId: "1050"

  - description: Cameras and headsets
    targetVm: calls
    tag: privacy # `vhotplugcli usb detach --tag privacy` is a kill switch
    allow:
      - interfaceClass: video
      - interfaceClass: audio

  - description: Network adapters
    targetVm: network
    allow:
      - { interfaceClass: communications, interfaceSubclass: 6 }
      - productName: .*ethernet

  - description: Development boards in the left socket
    targetVm: work
    follow: 10 # they come back under other ids when they enter the boot loader
    allow:
      - { socket: "pci-0000:00:14.0/3", vendorId: "0483" }

  - description: Keyboards, mice and plain storage
    targetVm: desktop
    allow:
      - onlyInterfaces: [hid]
      - onlyInterfaces: [mass-storage]
    deny:
      - { description: The backup disk, vendorId: "0bc2", serial: NA8F3K2Q }

pciPassthrough:
  - description: Wi-Fi
    targetVm: network
    allow:
      - { address: "0000:00:14.3", vendorId: "8086", deviceId: "51f0" }

evdevPassthrough:
  - description: Built-in keyboard and touchpad
    targetVm: desktop
    allow:
      - { property: ID_INPUT_KEYBOARD, value: "1" }
      - { property: ID_INPUT_TOUCHPAD, value: "1" }

general:
  matching: strict
  api:
    transports: [unix, vsock]
    allowedCids: [3]
    unixSocketGroup: kvm
    unixSocketMode: "0660"
