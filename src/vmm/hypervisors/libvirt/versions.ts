/** The rule options that need a later libvirt than the rest. See `Hypervisor.tooOldFor`. */
export function tooOldFor(options: { inputLinux?: unknown; guestReset?: boolean }, version: number): string | null {
  const found = `and this is ${Math.floor(version / 1e6)}.${Math.floor(version / 1e3) % 1e3}`;
  if (options.inputLinux && version < 10_004_000) {
    return `inputLinux needs libvirt 10.4, ${found}; remove inputLinux for a virtio device, or give the domain its own <input type='evdev'>`;
  }
  if (options.guestReset !== false || version >= 8_006_000) return null;
  return `guestReset needs libvirt 8.6, ${found}; remove guestReset`;
}
