// What a config grants, as a set of phrases, so that two configs can be compared.
import { accessOf } from "../../../../src/api/access/access.ts";
import { decide } from "../../../../src/policy/decide.ts";
import { blockDevice, evdevDevice, pciDevice, usbDevice } from "../../../fakes/devices.ts";

const withInterfaces = (...triples) => ({
  interfaces: triples.map(([code, subclass, protocol]) => ({ class: code, subclass, protocol })),
});

const hashOf = (index) => `${String(index).repeat(43)}=`;

const usb = [
  { vendorId: "046d", productId: "c31c", serial: "K1", product: "Keyboard", ...withInterfaces([3, 1, 1]) },
  { vendorId: "046d", productId: "0825", serial: "C1", product: "Camera", ...withInterfaces([14, 1, 0], [1, 1, 0]) },
  { vendorId: "0781", productId: "5581", serial: "S1", product: "Stick", ...withInterfaces([8, 6, 0x50]) },
  {
    vendorId: "0781",
    productId: "5581",
    serial: "S2",
    product: "Stick",
    ...withInterfaces([8, 6, 0x62]),
    removable: "fixed",
  },
  {
    vendorId: "0403",
    productId: "6001",
    serial: null,
    product: "FT232 Serial (UART) IC",
    ...withInterfaces([255, 255, 255]),
    driverPaths: ["/lib/ftdi_sio.ko"],
  },
].map((facts, index) =>
  usbDevice({
    sysName: `${1 + (index % 2)}-${1 + index}`,
    productName: facts.product,
    fingerprint: {
      hash: hashOf(index),
      parentHash: hashOf(index % 2),
      connectType: "hotplug",
      name: facts.product,
      serial: facts.serial ?? "",
    },
    ...facts,
  }),
);

export const DEVICES = [
  ...usb,
  pciDevice({ address: "0000:01:00.0", vendorId: "10de", deviceId: "2684", deviceClass: 3, deviceSubclass: 0 }),
  pciDevice({ address: "0000:01:00.1", vendorId: "10de", deviceId: "22ba", deviceClass: 4, deviceSubclass: 3 }),
  pciDevice({ address: "0000:00:14.3", vendorId: "8086", deviceId: "51f0", deviceClass: 2, deviceSubclass: 0x80 }),
  evdevDevice({ name: "Lid Switch", pathTag: "acpi-lid", properties: { ID_INPUT_SWITCH: "1" } }),
  evdevDevice({ name: "Touchpad", pathTag: "i2c-pad", properties: { ID_INPUT_TOUCHPAD: "1" } }),
  blockDevice({ usbParent: usb[2], partition: null, fsLabel: null, fsUuid: null }),
  blockDevice({ usbParent: usb[2], partition: 1, fsLabel: "KEYS", fsUuid: "aa-11" }),
  blockDevice({ usbParent: usb[3], partition: 1, fsLabel: "BACKUP", fsUuid: "bb-22" }),
];

export const CIDS = [3, 4, 5];

function deviceGrants({ policy }, device): string[] {
  const verdict = decide(policy, device, { protection: () => null });
  // Where nothing guards the host, a device that stays with it has been granted nothing.
  const unguarded =
    (device.kind === "usb" && !policy.authorization) ||
    (device.kind === "pci" && !policy.isolatedPci.has(device.address));
  const forHost = unguarded || (device.kind === "usb" && verdict.to === "host") ? ["the host", "a prompt"] : [];
  if (verdict.to === "ask") return ["a prompt"];
  if (verdict.to !== "vm") return forHost;
  const writable = device.kind === "block" && !verdict.rule?.readOnly;
  return [...forHost, ...verdict.vms.flatMap((vm) => (writable ? [vm, `${vm} to write`] : [vm]))];
}

function apiGrants(config): string[] {
  const peers = [
    ...CIDS.map((cid) => ({ transport: "vsock" as const, cid })),
    { transport: "tcp" as const, address: "127.0.0.1", port: 1 },
  ];
  return peers.flatMap((peer) => {
    const { permissions, onlyVm } = accessOf(peer, config);
    const who = "cid" in peer ? `CID ${peer.cid}` : "TCP";
    return permissions.flatMap((name) => [`${who} may ${name}`, ...(onlyVm ? [] : [`${who} may ${name} for any VM`])]);
  });
}

export function grantsOf(config): string[] {
  const { enable, deauthorizeUnmatched } = config.usbAuthorization;
  return [
    ...DEVICES.flatMap((device, index) => deviceGrants(config, device).map((to) => `${device.kind} ${index} to ${to}`)),
    ...(enable && deauthorizeUnmatched ? [] : ["devices present at the start stay"]),
    ...apiGrants(config),
  ];
}
