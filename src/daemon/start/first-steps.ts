// What a start does before anything that can fail: it makes sure that it is alone, and blocks new USB devices.
import { existsSync } from "node:fs";
import { messageOf } from "../../common/failure.ts";
import { type Log, SILENT_LOG } from "../../common/log.ts";
import type { Config } from "../../config/config.ts";
import type { Loaded } from "../../config/load.ts";
import type { Host } from "../../devices/host.ts";
import { LinuxHost } from "../../devices/linux-host.ts";
import { AuthorizationDefaults } from "../../devices/usb/defaults.ts";
import { DEFAULT_RUNTIME_DIR } from "../../model/config.ts";
import { journalsIn, type OpenJournal } from "../../state/journal.ts";
import type { ConfigFile } from "../config-file.ts";
import { Locks } from "./locks.ts";

const GUARDED = 'USB is guarded: new devices stay blocked until the daemon runs, or until "vhotplug restore"';
const NOT_GUARDED = "USB is not guarded: the host lets in every new device";

export interface FirstSteps {
  config: Config;
  openJournal: OpenJournal;
  host: Host;
  locks: Locks;
  /** Throws if this config would work against another daemon's USB authorization. */
  lockUsbFor(config: Config): void;
  /** Goes on with the last accepted config, as a reload would that met `error`. Not once the host has started. */
  fallBack(error: unknown): Promise<FirstSteps>;
}

/** Then runs `rest`, the remainder of the start. USB stays blocked if that fails. */
export async function takeFirstSteps<T>(
  file: ConfigFile,
  log: Log,
  rest: (first: FirstSteps) => Promise<T>,
): Promise<T> {
  const locks = new Locks(log);
  const read = await file
    .read()
    .catch((error: unknown) => file.fallBack(error))
    .catch(async (error: unknown) => {
      (await import("./refused-start.ts")).keepUsbGuarded(file, locks, log);
      const fix = 'There is no accepted config to use instead; mend the file until "vhotplug check" passes';
      throw withGuardState(`${file.explain(error)}\n${fix}`);
    });
  const { runtimeDir } = read.config.general;
  locks.lockRuntimeDir(runtimeDir);
  const openJournal = journalsIn(runtimeDir, log);
  const lockUsbFor = ({ usbAuthorization, policy }: Config): void => {
    const couldLetIn = policy.usb.entries.length > 0 || new AuthorizationDefaults(openJournal).isRecorded();
    if (usbAuthorization.enable) locks.lockUsb();
    else if (couldLetIn) locks.requireNoOtherUsbGuard();
  };
  const inForce = { ...read.config };
  const host = new LinuxHost(inForce, log, openJournal);
  const begin = ({ config, warnings }: Loaded): FirstSteps => {
    lockUsbFor(config);
    Object.assign(inForce, config);
    if (config.usbAuthorization.enable) host.usbGuard.enable();
    for (const warning of warnings) log.warn(warning);
    return { config, openJournal, host, locks, lockUsbFor, fallBack: (error) => file.fallBack(error).then(begin) };
  };
  return rest(begin(read)).catch((error: unknown) => {
    throw withGuardState(error);
  });
}

/** The kernel is asked, since an earlier daemon may have left its guard on. */
function withGuardState(error: unknown): Error {
  const defaults = new AuthorizationDefaults(journalsIn(DEFAULT_RUNTIME_DIR, SILENT_LOG));
  const isGuarded = defaults.files().some(existsSync) && defaults.openFiles().length === 0;
  return new Error(`${messageOf(error)}\n${isGuarded ? GUARDED : NOT_GUARDED}`);
}
