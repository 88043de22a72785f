// Which config applies when the command line names none.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import { errnoOf } from "../common/failure.ts";
import { type Loaded, type LoadOptions, loadConfig, parseConfig } from "./load.ts";

export const USUAL_CONFIG = "/etc/vhotplug/config.yaml";
const USUAL_CONFIGS = [USUAL_CONFIG, "/etc/vhotplug/config.json"];

export const BUILT_IN_NAME = "the built-in settings";
const BUILT_IN = { general: { discoverVms: true, api: { transports: ["unix"] }, console: { enable: true } } };

/** One that is there but cannot be read counts, since the built-in settings may grant more than it does. */
export function findConfig(root = "/"): string | undefined {
  return USUAL_CONFIGS.map((path) => join(root, path)).find((path) => {
    try {
      return Boolean(lstatSync(path));
    } catch (error) {
      return errnoOf(error) !== "ENOENT";
    }
  });
}

export function loadConfigOrBuiltIn(path: string | undefined, options?: LoadOptions): Promise<Loaded> {
  return path === undefined ? parseConfig(JSON.stringify(BUILT_IN), BUILT_IN_NAME) : loadConfig(path, options);
}
