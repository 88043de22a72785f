import { copyFileSync, existsSync, mkdtempSync } from "node:fs";
import { basename, join } from "node:path";

/** Copies a file of this machine to where the lab can read it, and gives its path there. */
export function shareFile(path: string, name = basename(path)): string {
  const folder = mkdtempSync(join(process.env.VHOTPLUG_LAB_PEER as string, "file-"));
  copyFileSync(path, join(folder, name));
  return `/opt/peer/${basename(folder)}/${name}`;
}

/** The lab's path of the program that an environment variable names. Throws if there is none. */
export function shareProgram(variable: string, name: string): string {
  const path = process.env[variable];
  if (!path) throw new Error(`Set ${variable} to the path of a ${name} program that runs on Debian 13 for x86-64`);
  if (!existsSync(path)) throw new Error(`${variable} names ${path}, which does not exist`);
  return shareFile(path, name);
}
