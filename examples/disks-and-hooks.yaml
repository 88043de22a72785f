# yaml-language-server: $schema=../schemas/config.schema.json
# Disks as virtio devices, so that the guest needs no USB, and programs that run as a device moves.

vms:
  - { name: vault, type: qemu, socket: /run/vms/vault.qmp }
  - { name: phone, type: qemu, socket: /run/vms/phone.qmp }

blockPassthrough:
  - description: The key partition of one stick
    targetVm: vault
    readOnly: true
    allow:
      - { vendorId: "0781", productId: "5581", partition: 2 }

  - description: The backup filesystem, wherever it is plugged in
    targetVm: vault
    allow:
      - label: BACKUP

usbPassthrough:
  - description: Phones
    targetVm: phone
    # Run with prepare, add, remove or unprepare: stop usbmuxd on the first and start it on the last.
    hook: /etc/vhotplug/usbmuxd-hook
    allow:
      - { vendorId: "05ac", productName: .*iPhone }

general:
  hookTimeout: 10
