import { accessSync, constants, statSync } from "node:fs";
import { delimiter, join } from "node:path";

/** The machine, as far as a check must be told about it. */
export interface System {
  /** The folder that holds `sys`, `run` and `etc`. */
  root: string;
  uid: number;
  /** As in the variable PATH. */
  path: string;
  /** Rejects when libudev, or the means to call it, cannot be loaded. */
  loadUdev(): Promise<unknown>;
}

export function thisSystem(): System {
  return {
    root: "/",
    uid: process.geteuid?.() as number,
    path: process.env.PATH ?? "",
    loadUdev: async () => new (await import("../linux/udev.ts")).Udev(),
  };
}

/** Where a program would be started from, or null. */
export function findProgram(program: string, { path }: System): string | null {
  const places = program.includes("/") ? [program] : path.split(delimiter).map((folder) => join(folder, program));
  return places.find((place) => may(place, constants.X_OK) && statSync(place).isFile()) ?? null;
}

export function may(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}
