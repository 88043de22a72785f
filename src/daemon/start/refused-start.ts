// A start that has no config to run on. It exits, but must not leave USB open if it was guarded before.
import { parseDocument } from "yaml";
import { messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { readTextFile } from "../../common/text-file.ts";
import { readFlag } from "../../config/schema/spelling.ts";
import { closest } from "../../config/suggest.ts";
import { AuthorizationDefaults } from "../../devices/usb/defaults.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/config.ts";
import { journalsIn } from "../../state/journal.ts";
import { isRecord } from "../../state/store.ts";
import type { ConfigFile } from "../config-file.ts";
import type { Locks } from "./locks.ts";

export function keepUsbGuarded(file: ConfigFile, locks: Locks, log: Log): void {
  const accepted = file.lastAccepted();
  const written = guardSettingsIn(file.path ?? "");
  const runtimeDir = written.runtimeDir ?? accepted?.runtimeDir ?? DEFAULT_RUNTIME_DIR;
  const defaults = new AuthorizationDefaults(journalsIn(runtimeDir, log));
  try {
    if (accepted?.guardsUsb || defaults.isRecorded() || written.guardsUsb) {
      locks.lockRuntimeDir(runtimeDir);
      locks.lockUsb();
      const { failure } = defaults.deny();
      if (failure) log.error(`Cannot block new USB devices: ${failure}`);
      // The journal ends with this boot, and the file may get worse before it is mended.
      file.keep({ text: accepted?.text ?? "", guardsUsb: true, runtimeDir });
    }
  } catch (error) {
    log.error(messageOf(error));
  }
}

/** Releases before 3.0 kept no copy. After an upgrade and a reboot, only the file itself tells that it had USB guarded. */
export function guardSettingsIn(path: string): { guardsUsb: boolean; runtimeDir?: string } {
  try {
    const root: unknown = parseDocument(readTextFile(path).normalize("NFKC"), { uniqueKeys: false }).toJS();
    const section = valueAt(root, "usbAuthorization");
    const runtimeDir = valueAt(valueAt(root, "general"), "runtimeDir");
    const enable = valueAt(section, "enable") ?? (valueAt(section, "disable") === false || section);
    return { guardsUsb: readFlag(`${enable}`) === true, ...(typeof runtimeDir === "string" && { runtimeDir }) };
  } catch {
    return { guardsUsb: false };
  }
}

/** Those releases took a misspelt key for the right one, unless a prefix such as `_` had put it aside. */
function valueAt(mapping: unknown, key: string): unknown {
  if (!isRecord(mapping)) return undefined;
  const keys = Object.keys(mapping).filter((one) => /^(?!x-)[a-z]/i.test(one));
  return mapping[closest(key, keys) ?? key];
}
