# yaml-language-server: $schema=../schemas/config.schema.json
# A host that lets in only the USB devices it knows, and asks about the rest. It needs no VM.
# Put your own keyboard in hostAllow first: `vhotplug check` warns if you would lose it.

usbAuthorization:
  enable: true
  promptTimeout: 60
  hostDeny:
    - description: Network adapters
      interfaceClass: communications
      interfaceSubclass: 6
  hostAllow:
    - description: Whatever is built in
      removable: [fixed]
    - description: The keyboard on the desk
      vendorId: "046d"
      productId: "c31c"
      onlyInterfaces: [hid]
    - description: Storage that is nothing else
      onlyInterfaces: [mass-storage]

general:
  console:
    enable: true # `vhotplugcli console` prints the link
