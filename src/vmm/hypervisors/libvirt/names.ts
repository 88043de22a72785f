/** The `type` of its VMs in the config. */
export const TYPE = "libvirt";
export const SYSTEM_URI = "qemu:///system";
