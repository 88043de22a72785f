// What a start does before anything that can fail: it makes sure that it is alone, and blocks new USB devices.
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import type { Host } from "../devices/host.ts";
import { openHost } from "../devices/linux-host.ts";
import { AuthorizationDefaults } from "../devices/usb/defaults.ts";
import { journalsIn, type OpenJournal } from "../state/journal.ts";
import type { ConfigFile, ReadConfig } from "./config-file.ts";
import { Locks } from "./locks.ts";

const GUARDED = 'USB is guarded: new devices stay blocked until the daemon runs, or until "vhotplug restore"';
const NOT_GUARDED = "USB is not guarded: the host lets in every new device";

export interface FirstSteps extends ReadConfig {
  openJournal: OpenJournal;
  host: Host;
  locks: Locks;
  /** Throws if this config would work against another daemon's USB authorization. */
  lockUsbFor(config: Config): void;
}

/** Then runs `rest`, the remainder of the start. USB stays blocked if that fails. */
export async function takeFirstSteps<T>(
  file: ConfigFile,
  log: Log,
  rest: (first: FirstSteps) => Promise<T>,
): Promise<T> {
  const locks = new Locks(log);
  const read = await file.readOrLastAccepted().catch(async (error: unknown) => {
    const isGuarded = (await import("./refused-start.ts")).keepUsbGuarded(file, locks, log);
    const upgrade = 'There is no accepted config to use instead; mend the file until "vhotplug check" passes';
    throw new Error([file.explain(error), upgrade, isGuarded ? GUARDED : NOT_GUARDED].join("\n"));
  });
  const { config, warnings } = read;
  const { runtimeDir } = config.general;
  locks.lockRuntimeDir(runtimeDir);
  const openJournal = journalsIn(runtimeDir, log);
  const lockUsbFor = ({ usbAuthorization, policy }: Config): void => {
    const couldLetIn = policy.usb.entries.length > 0 || new AuthorizationDefaults(openJournal).isRecorded();
    if (usbAuthorization.enable) locks.lockUsb();
    else if (couldLetIn) locks.requireNoOtherUsbGuard();
  };
  lockUsbFor(config);
  const host = openHost({ config, log, openJournal });
  const { enable } = config.usbAuthorization;
  if (enable) host.usbGuard.enable();
  try {
    for (const warning of warnings) log.warn(warning);
    return await rest({ ...read, openJournal, host, locks, lockUsbFor });
  } catch (error) {
    throw enable && host.usbGuard.check() === null ? new Error(`${messageOf(error)}\n${GUARDED}`) : error;
  }
}
