# yaml-language-server: $schema=../schemas/config.schema.json
# The graphics card is the desktop's until the VM starts, and again when it has ended.
# docs/guides/gaming-vm.md has the lines for the domain's definition.

vms:
  - { name: games, type: libvirt, domain: win11 }

pciPassthrough:
  - description: The graphics card, with its sound and USB functions
    targetVm: games
    returnToHost: true
    pciIommuAddAll: true
    stopDesktop: true # logs you out, unless the desktop runs on another card
    allow:
      - address: "0000:01:00.0"

# Both Ctrl keys move these between the guest and the desktop. See docs/reference/keyboard.md.
evdevPassthrough:
  - description: The keyboard and mouse
    allowedVms: [games]
    chooseVm: running
    tag: desk
    includeUsb: true
    inputLinux: true
    allow:
      - name: Logitech USB Keyboard
      - name: Logitech USB Optical Mouse
