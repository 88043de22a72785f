import { closeSync, mkdirSync, openSync, writeFileSync, writeSync } from "node:fs";
import { runOnHost } from "./harness/host.ts";

const MIB = 2 ** 20;

/** A disk with two partitions of 4 MiB, the first of which has a file system with one file. */
export async function partitionedImage(lab, label) {
  const image = lab.createDisk();
  const table = Buffer.alloc(512);
  for (const [index, start] of [1, 5].entries()) {
    table[450 + 16 * index] = 0x83;
    table.writeUInt32LE((start * MIB) / 512, 454 + 16 * index);
    table.writeUInt32LE((4 * MIB) / 512, 458 + 16 * index);
  }
  table.writeUInt16LE(0xaa55, 510);
  const fd = openSync(image, "r+");
  writeSync(fd, table);
  closeSync(fd);
  const files = `${image}.files`;
  mkdirSync(files);
  writeFileSync(`${files}/note`, "from the stick");
  await runOnHost(["mke2fs", "-qF", "-t", "ext2", "-L", label, "-d", files, "-E", `offset=${MIB}`, image, "4M"]);
  return image;
}
