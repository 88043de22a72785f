import { basename, dirname } from "node:path";
import { Failure } from "../../common/failure.ts";
import { deviceId, readAttribute, requireAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { BlockDevice, UsbDevice } from "../../model/device.ts";
import type { DeviceReader, ReadContext } from "../reader.ts";
import { decodeEscapes, sortedLinks } from "../records.ts";
import { usbReader } from "../usb/reader.ts";
import { usbAncestor } from "../usb/topology.ts";

/** Of the `size` attribute, whatever the medium's own. */
const SECTOR_BYTES = 512;
/** MBR's containers for logical partitions, which hold no data. */
const EXTENDED_PARTITION_TYPES = ["0x5", "0xf", "0x85"];

export const blockReader = {
  subsystem: "block",
  accepts: isHardwarePath,
  outdated: ({ sysPath, properties: { DEVTYPE, DISKSEQ } }) =>
    DEVTYPE === "disk" && DISKSEQ !== undefined && DISKSEQ !== requireAttribute(sysPath, "diskseq"),
  read: readBlockDevice,
} satisfies DeviceReader<BlockDevice>;

/** Leaves out loop, RAM, device-mapper and RAID devices. NVMe with multipath is real, but filed with them. */
function isHardwarePath(sysPath: string): boolean {
  return !sysPath.includes("/devices/virtual/") || sysPath.includes("/nvme-subsystem/");
}

function readBlockDevice(record: UdevRecord, context: ReadContext): BlockDevice | null | Promise<BlockDevice> {
  const device = describe(record);
  const parentPath = usbAncestor(record.sysPath);
  if (device === null || parentPath === null) return device;
  const parentRecord = context.lookUp(parentPath);
  if (parentRecord === null) throw new Failure("host_error", `udev does not know ${parentPath}`);
  const parent = usbReader.read(parentRecord, context);
  const complete = (usbParent: UsbDevice): BlockDevice => ({ ...device, socket: usbParent.socket, usbParent });
  return parent instanceof Promise ? parent.then(complete) : complete(parent);
}

function describe({ sysPath, sysName, properties }: UdevRecord): BlockDevice | null {
  const plug = deviceId("block", sysPath);
  const partition = properties.DEVTYPE === "partition" ? Number(requireAttribute(sysPath, "partition")) : null;
  const disk = partition === null ? sysPath : dirname(sysPath);
  const sizeBytes = Number(requireAttribute(sysPath, "size")) * SECTOR_BYTES;
  if (sizeBytes === 0 || readAttribute(disk, "hidden") === "1" || readAttribute(disk, "size") === "0") return null;
  if (EXTENDED_PARTITION_TYPES.includes(properties.ID_PART_ENTRY_TYPE ?? "")) return null;
  // It counts the media that a drive has had, from Linux 5.15.
  const medium = readAttribute(disk, "diskseq");
  const place = properties.ID_PATH?.replace(/-part\d+$/, "") ?? null;
  const node = `/dev/${sysName.replaceAll("!", "/")}`;
  const exact = (name: string): string | undefined =>
    decodeEscapes(properties[`${name}_ENC`] ?? "") || properties[name];
  const fsLabel = exact("ID_FS_LABEL") ?? null;
  const model = exact("ID_MODEL")?.trim();
  return {
    kind: "block",
    id: medium === null ? plug : `${plug}-${medium}`,
    unit: `block-${basename(disk)}`,
    identity: `block-${properties.ID_SERIAL ?? place ?? basename(disk)}:${partition ?? "disk"}`,
    socket: place,
    label: [node, model, fsLabel && `"${fsLabel}"`].filter(Boolean).join(" "),
    sysPath,
    sysName,
    node,
    links: sortedLinks(properties),
    partition,
    fsLabel,
    fsUuid: properties.ID_FS_UUID ?? null,
    sizeBytes,
    readOnly: requireAttribute(sysPath, "ro") === "1",
    usbParent: null,
  };
}
