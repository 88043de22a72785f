/**
 * The kinds of device, in the order in which they are listed.
 * Scripts read some of these words, so they must not change.
 *
 * - `plural`: in messages about the config
 * - `inReplies`: before "device" in the API's errors
 * - `inClient`: in `vhotplugcli`'s "Failed to attach ..."
 * - `inConsole`: on a device's card
 * - `handover`: how the host prepares such a device, unless the back end needs another way
 */
export const KINDS = {
  usb: { plural: "USB devices", inReplies: "USB", inClient: "USB", inConsole: "USB", handover: "usbfs" },
  pci: { plural: "PCI devices", inReplies: "PCI", inClient: "PCI", inConsole: "PCI", handover: "vfio" },
  evdev: { plural: "input devices", inReplies: "Input", inClient: "evdev", inConsole: "Input", handover: "plain" },
  block: { plural: "disks", inReplies: "Block", inClient: "block device", inConsole: "Disk", handover: "plain" },
} as const;

export type DeviceKind = keyof typeof KINDS;

export const DEVICE_KINDS = Object.keys(KINDS) as readonly DeviceKind[];
