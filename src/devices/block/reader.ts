import { basename, dirname } from "node:path";
import { Failure } from "../../common/failure.ts";
import { deviceId, readAttribute, requireAttribute } from "../../linux/sysfs.ts";
import type { UdevRecord } from "../../linux/udev.ts";
import type { BlockDevice, UsbDevice, Volume } from "../../model/device.ts";
import { decodeEscapes, sortedLinks } from "../../model/udev-text.ts";
import type { DeviceReader, ReadContext } from "../reader.ts";
import { usbReader } from "../usb/reader.ts";
import { usbAncestor } from "../usb/topology.ts";
import { nodeOf, partitionsInside, partitionsOf } from "./topology.ts";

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
  partOf: ({ sysPath, properties }) => (properties.DEVTYPE === "partition" ? dirname(sysPath) : null),
} satisfies DeviceReader<BlockDevice>;

/** Leaves out loop, RAM, device-mapper and RAID devices. NVMe with multipath is real, but filed with them. */
function isHardwarePath(sysPath: string): boolean {
  return !sysPath.includes("/devices/virtual/") || sysPath.includes("/nvme-subsystem/");
}

function readBlockDevice(record: UdevRecord, context: ReadContext): BlockDevice | null | Promise<BlockDevice> {
  const device = describe(record, context);
  const parentPath = usbAncestor(record.sysPath);
  if (device === null || parentPath === null) return device;
  const parentRecord = context.lookUp(parentPath);
  if (parentRecord === null) throw new Failure("host_error", `udev does not know ${parentPath}`);
  const parent = usbReader.read(parentRecord, context);
  const complete = (usbParent: UsbDevice): BlockDevice => ({ ...device, socket: usbParent.socket, usbParent });
  return parent instanceof Promise ? parent.then(complete) : complete(parent);
}

function describe(record: UdevRecord, context: ReadContext): BlockDevice | null {
  const { sysPath, sysName, properties } = record;
  const plug = deviceId("block", sysPath);
  const volume = volumeOf(record);
  const { partition } = volume;
  const disk = partition === null ? sysPath : dirname(sysPath);
  const sizeBytes = Number(requireAttribute(sysPath, "size")) * SECTOR_BYTES;
  if (sizeBytes === 0 || readAttribute(disk, "hidden") === "1" || readAttribute(disk, "size") === "0") return null;
  if (EXTENDED_PARTITION_TYPES.includes(properties.ID_PART_ENTRY_TYPE ?? "")) return null;
  // It counts the media that a drive has had, from Linux 5.15.
  const medium = readAttribute(disk, "diskseq");
  const place = properties.ID_PATH?.replace(/-part\d+$/, "") ?? null;
  const model = exactly(record, "ID_MODEL")?.trim();
  return {
    kind: "block",
    id: medium === null ? plug : `${plug}-${medium}`,
    unit: `block-${basename(disk)}`,
    identity: `block-${properties.ID_SERIAL ?? place ?? basename(disk)}:${partition ?? "disk"}`,
    socket: place,
    label: [volume.node, model, volume.fsLabel && `"${volume.fsLabel}"`].filter(Boolean).join(" "),
    sysPath,
    sysName,
    ...volume,
    partitions: volumesOn(record, context),
    model,
    // With a model, ID_SERIAL begins with that, and is set even if the disk has no serial number.
    serial: properties.ID_SERIAL_SHORT || (model ? undefined : properties.ID_SERIAL),
    sizeBytes,
    readOnly: requireAttribute(sysPath, "ro") === "1",
    usbParent: null,
  };
}

/** udev announces a disk before its partitions. No rule may see the disk until they are known too. */
function volumesOn({ sysPath, properties }: UdevRecord, context: ReadContext): Volume[] | null {
  const isDisk = properties.DEVTYPE !== "partition";
  const volumes = (isDisk ? partitionsOf(sysPath) : partitionsInside(sysPath)).map((path) => {
    const record = context.lookUp(path);
    if (record === null) throw new Failure("host_error", `udev has not read its partition ${basename(path)}`);
    return volumeOf(record);
  });
  return isDisk && volumes.length === 0 && properties.ID_PART_TABLE_TYPE !== undefined ? null : volumes;
}

function volumeOf(record: UdevRecord): Volume {
  const { sysPath, sysName, properties } = record;
  return {
    node: nodeOf(sysName),
    links: sortedLinks(properties),
    partition: properties.DEVTYPE === "partition" ? Number(requireAttribute(sysPath, "partition")) : null,
    fsLabel: exactly(record, "ID_FS_LABEL") ?? null,
    fsUuid: properties.ID_FS_UUID ?? null,
  };
}

function exactly({ properties }: UdevRecord, name: string): string | undefined {
  return decodeEscapes(properties[`${name}_ENC`] ?? "") || properties[name];
}
