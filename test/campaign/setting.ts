// The devices and configs of the campaign, with a table of who may go where that owes nothing to the real policy.
import { blockDevice, interfaces, pciDevice, usbDevice } from "../fakes/devices.ts";

export const VM_NAMES = ["a", "b", "c"];
export const USB_TAG = "boards";

const usb = (vendorId, classes) => (sysName) => [usbDevice({ sysName, vendorId, interfaces: interfaces(classes) })];
const stick = usb("0003", ":080650:");

/** What can be plugged in, and where. Those that share a place take turns. */
export const HARDWARE = {
  keyboard: { places: ["1-1", "1-2"], make: usb("0001", ":030101:") },
  camera: { places: ["1-1", "1-2"], make: usb("0002", ":0e0100:") },
  stranger: { places: ["1-1", "1-6"], make: usb("0009", ":ff0000:") },
  stick: { places: ["1-3"], make: stick },
  twin: { places: ["1-4"], make: stick },
  card: {
    places: ["slot"],
    make: () => ["0000:01:00.0", "0000:01:00.1"].map((address) => pciDevice({ address })),
  },
  disk: {
    places: ["bay"],
    make: () => [blockDevice({ fsLabel: "WHOLE" }), blockDevice({ partition: 1, fsLabel: "PART" })],
  },
};

/** The devices that the hardware above shows, in order. */
export const ROLES = { card: ["card", "sibling"], disk: ["disk", "partition"] };
export const ALL_ROLES = Object.keys(HARDWARE).flatMap((name) => ROLES[name] ?? name);

const VENDORS = { keyboard: "0001", camera: "0002", stick: "0003", stranger: "0009" };

const SKIPPING = { keyboard: true, stick: false, twin: false };

/**
 * The VMs that each role may go to. `sibling` has no rule of its own, and comes along where it is listed.
 * `hostAllow` and `hostDeny` list roles. With `tolerant`, what is connected when authorization begins is remembered.
 * With `desktop`, a USB device goes to whichever of its VMs runs, and the card is the host's while its VM is down.
 * With `pool`, a USB device that may go to several VMs waits for a reservation.
 * `skipOnSuspend` has the value that a role's rule gives that option.
 */
export const POLICIES = [
  { keyboard: ["a"], camera: ["a", "b"], stick: ["b"], card: ["a"], partition: ["a"], skipOnSuspend: SKIPPING },
  { keyboard: ["b"], camera: ["b", "c"], stick: ["a"], card: ["b"], sibling: ["b"], disk: ["b"], partition: ["c"] },
  { guarded: true, keyboard: ["a"], camera: ["a", "b"], stick: ["c"], card: ["a"], sibling: ["a"], disk: ["a"] },
  { guarded: true, camera: ["c", "a"], stick: ["a", "b"], card: ["c"], disk: ["b", "c"], partition: ["a", "b"] },
  { vms: ["b", "c"], keyboard: ["c"], stick: ["b"], partition: ["b"] },
  { guarded: true, tolerant: true, hostAllow: ["keyboard", "stranger"], hostDeny: ["stranger"], disk: ["a"] },
  { guarded: true, tolerant: true, hostAllow: ["stranger"], disk: ["a"], partition: ["a"], readOnly: true },
  { desktop: true, keyboard: ["a", "b"], stick: ["b", "c"], card: ["a"], sibling: ["a"] },
  { desktop: true, guarded: true, hostAllow: ["keyboard"], keyboard: ["b", "a"], camera: ["a", "c"], card: ["b"] },
  { keyboard: ["b"], camera: ["a"], stick: ["a"], disk: ["c"], skipOnSuspend: { ...SKIPPING, disk: false } },
  { pool: true, guarded: true, keyboard: VM_NAMES, camera: VM_NAMES, stick: ["a", "b"], card: ["c"] },
].map((policy) => ({
  vms: VM_NAMES,
  guarded: false,
  hostAllow: [],
  hostDeny: [],
  skipOnSuspend: {},
  ...policy,
  twin: policy.stick,
}));

export const STICK_ROLES = ["stick", "twin"];
export const HOOKED_ROLES = ["stick", "twin", "card"];

export function configFor(policy) {
  const byVendor = (role) => ({ vendorId: VENDORS[role] });
  const rule = (role, selector, options = {}) => {
    const vms = policy[role];
    if (!vms) return [];
    const hook = HOOKED_ROLES.includes(role) ? "/bin/hook" : null;
    const target = vms.length > 1 ? { allowedVms: vms } : { targetVm: vms[0] };
    return { ...target, allow: [selector], hook, skipOnSuspend: policy.skipOnSuspend[role], ...options };
  };
  const usbOptions = (role) => ({
    tag: USB_TAG,
    chooseVm: policy.desktop ? "running" : policy.pool && policy[role]?.length > 1 ? "reservation" : null,
  });
  const cardOptions = { pciIommuAddAll: "sibling" in policy, returnToHost: policy.desktop };
  return {
    vms: policy.vms.map((name) => ({ name, type: "qemu", socket: `/run/${name}.sock` })),
    general: { detachOnSleep: true },
    usbAuthorization: {
      enable: policy.guarded,
      deauthorizeUnmatched: !policy.tolerant,
      hostAllow: policy.hostAllow.map(byVendor),
      hostDeny: policy.hostDeny.map(byVendor),
    },
    usbPassthrough: ["keyboard", "camera", "stick"].flatMap((role) => rule(role, byVendor(role), usbOptions(role))),
    pciPassthrough: [rule("card", { address: "0000:01:00.0" }, cardOptions)].flat(),
    blockPassthrough: [
      rule("disk", { label: "WHOLE" }, { readOnly: policy.readOnly }),
      rule("partition", { label: "PART" }, { readOnly: policy.readOnly }),
    ].flat(),
  };
}
