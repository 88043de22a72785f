// The last config that the daemon accepted from a path, for a start at which that file is refused.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { type Format, followLinks, readStoredOrNull } from "./store.ts";

export interface AcceptedConfig {
  /** Empty when all that is known is that USB was guarded. */
  text: string;
  time: string;
  /** These two are known even if a later release refuses the text. */
  guardsUsb: boolean;
  runtimeDir: string;
}

export const ACCEPTED_FORMAT: Format<AcceptedConfig | null> = {
  version: 1,
  // A config can hold the API's token.
  mode: 0o600,
  empty: () => null,
  encode: (accepted) => ({ ...accepted }),
  decode({ text, time, guardsUsb, runtimeDir }) {
    if ([text, time, runtimeDir].some((field) => typeof field !== "string")) throw new Error("it holds no config");
    return { text, time, guardsUsb: guardsUsb === true, runtimeDir } as AcceptedConfig;
  },
};

/** Beside the default state file whatever `statePath` says, since a refused config cannot be asked for that. */
export function acceptedFile(name: string): string {
  const { VHOTPLUG_ACCEPTED_DIR, XDG_STATE_HOME } = process.env;
  const usual = (): string =>
    process.geteuid?.() === 0
      ? dirname(followLinks("/var/lib/vhotplug/vhotplug.state"))
      : join(XDG_STATE_HOME || join(homedir(), ".local/state"), "vhotplug");
  // A file's name has at most 255 bytes, and the store adds to it.
  return join(VHOTPLUG_ACCEPTED_DIR || usual(), `${encodeURIComponent(name).slice(-200)}.accepted`);
}

/** Changes nothing. The second copy stands in for a damaged file, but not for one that the user has deleted. */
export function readAccepted(file: string): AcceptedConfig | null {
  if (!existsSync(file)) return null;
  return readStoredOrNull(file, ACCEPTED_FORMAT) ?? readStoredOrNull(`${file}.copy`, ACCEPTED_FORMAT);
}
