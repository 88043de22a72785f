// The host's devices that Proxmox's own settings name, by the names that `assignmentOf` looks for.
import { realpathSync } from "node:fs";
import { basename } from "node:path";
import { orNull } from "../../../common/failure.ts";
import { hex } from "../../../common/text.ts";
import { readAttribute } from "../../../linux/sysfs.ts";
import { serialNames } from "../../../model/assignments.ts";
import { PLACEHOLDER_IDS } from "./slots.ts";
import { type PveConfig, parseProperties } from "./vm-config.ts";

type Assignment = [name: string, reason: string];

/** A pending change counts, as the VM would otherwise start without its device. */
export function assignmentsOfVm({ vmid, current, next }: PveConfig): Assignment[] {
  return [current, next].flatMap(Object.entries).flatMap(([key, value]) => {
    const reason = `Proxmox's config of VM ${vmid} names it in ${key}`;
    const names = namesIn(key, value).filter((name) => name !== PLACEHOLDER_IDS && name !== "spice");
    return names.map((name): Assignment => [name, reason]);
  });
}

/** From mapping/usb.cfg or mapping/pci.cfg, where each `map` line says which device it is on one node. */
export function assignmentsOfMappings(text: string, node: string): Assignment[] {
  return text.split(/^(?=[^\s#])/m).flatMap((section) => {
    const reason = `it is Proxmox's resource mapping ${section.split(/\s/, 1)}`;
    const maps = [...section.matchAll(/^[ \t]+map[ \t]+(.*)/gm)].map(([, map = ""]) => parseProperties(map.trim()));
    const names = maps.flatMap((map) => (map.node === node ? hostNames(map.path ?? map.id) : []));
    return names.map((name): Assignment => [name, reason]);
  });
}

/** The name for the properties of a `usb-host`, whether QEMU reports them or `args` has them. */
export function usbHostName({ hostbus, hostport, vendorid, productid }: Record<string, unknown>): string {
  return hostport ? `${hostbus}-${hostport}` : `${hex(Number(vendorid), 4)}:${hex(Number(productid), 4)}`;
}

function namesIn(key: string, value: string): string[] {
  if (/^(usb|hostpci)\d+$/.test(key)) return hostNames(parseProperties(value).host);
  if (/^(ide|sata|scsi|virtio|serial|parallel)\d+$/.test(key)) {
    const { file = "" } = parseProperties(value, "file");
    // A rule would take a new plug before its driver has made the path.
    const id = /^\/dev\/\w+\/by-id\/(.*?)(-\d+:\d+|-if\w\w)?(-part\d+|-port\d+)?$/.exec(file)?.[1];
    return [...usbNodeBehind(file), ...serialNames(id ?? "")];
  }
  const devices = key === "args" ? value.split(/[\s'"]+/).map((word) => parseProperties(word, "driver")) : [];
  return devices.flatMap((one) =>
    one.driver === "usb-host" ? usbHostName(one) : one.driver === "vfio-pci" ? hostNames(one.host) : [],
  );
}

function hostNames(value = ""): string[] {
  const names = value.toLowerCase().replaceAll("0x", "").split(";").filter(Boolean);
  return names.map((name) => (/^\w\w:\w\w(\.\w)?$/.test(name) ? `0000:${name}` : name));
}

/** The node of the USB device that has this disk or serial port, so the assignment ends with the plug. */
function usbNodeBehind(path: string): string[] {
  const name = path.startsWith("/dev/") && orNull(() => basename(realpathSync(path)));
  return (name ? ["block", "tty", "usbmisc"] : []).flatMap((folder) => {
    const usb = /^.*\/\d+-[\d.]+(?=\/)/.exec(orNull(() => realpathSync(`/sys/class/${folder}/${name}`)) ?? "")?.[0];
    const node = usb && /^DEVNAME=(.*)/m.exec(readAttribute(usb, "uevent") ?? "")?.[1];
    return node ? `/dev/${node}` : [];
  });
}
