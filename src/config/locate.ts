// Which config applies when the command line names none, and where the last accepted one is kept.
import { existsSync, lstatSync } from "node:fs";
import { join, resolve } from "node:path";
import { errnoOf } from "../common/failure.ts";
import { readTextFile } from "../common/text-file.ts";
import { acceptedFile } from "../state/accepted-config.ts";
import { type Loaded, parseConfig } from "./load.ts";

export const USUAL_CONFIG = "/etc/vhotplug/config.yaml";
const USUAL_CONFIGS = [USUAL_CONFIG, "/etc/vhotplug/config.json", "/etc/vhotplug/config.yml"];

export const BUILT_IN_NAME = "the built-in settings";

/** One that cannot be read counts, and so does one that has gone, since the built-in settings may grant more. */
export function findConfig(root = "/"): string | undefined {
  const [found] = usualConfigs(root);
  return found ?? (root === "/" && existsSync(acceptedFileOf(USUAL_CONFIG)) ? USUAL_CONFIG : undefined);
}

function usualConfigs(root = "/"): string[] {
  return USUAL_CONFIGS.map((path) => join(root, path)).filter((path) => {
    try {
      return Boolean(lstatSync(path));
    } catch (error) {
      return errnoOf(error) !== "ENOENT";
    }
  });
}

/** The usual names count as one path, so that a config can be renamed from one to another. */
export function acceptedFileOf(path: string): string {
  return acceptedFile(USUAL_CONFIGS.includes(resolve(path)) ? "config" : resolve(path));
}

export async function loadConfigOrBuiltIn(path: string | undefined): Promise<Loaded & { text: string }> {
  const text = path === undefined ? "{}" : readTextFile(path);
  return { ...(await parseConfig(text, path ?? BUILT_IN_NAME)), text };
}

/** For a daemon that was given no path, and reads only the first of the usual ones. */
export function ignoredConfigs(root = "/"): string[] {
  const [first, ...others] = usualConfigs(root);
  return others.map((path) => `${path} is not read, because there is ${first}`);
}
