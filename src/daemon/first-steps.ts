// What a start does before anything that can fail: it makes sure that it is alone, and blocks new USB devices.
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { readEssentials } from "../config/essentials.ts";
import { loadConfigOrBuiltIn } from "../config/locate.ts";
import type { Host } from "../devices/host.ts";
import { openHost } from "../devices/linux-host.ts";
import { AuthorizationDefaults } from "../devices/usb/defaults.ts";
import { journalsIn, type OpenJournal } from "../state/journal.ts";
import { Locks } from "./locks.ts";

const STAYS_BLOCKED = 'New USB devices stay blocked until the daemon runs, or until "vhotplug restore"';

export interface FirstSteps {
  config: Config;
  openJournal: OpenJournal;
  host: Host;
  locks: Locks;
  /** Throws if this config would work against another daemon's USB authorization. */
  lockUsbFor(config: Config): void;
}

/** Then runs `rest`, the remainder of the start. USB stays blocked if that fails. */
export async function takeFirstSteps<T>(
  { configPath, log }: { configPath: string | undefined; log: Log },
  rest: (first: FirstSteps) => Promise<T>,
): Promise<T> {
  const locks = new Locks(log);
  const { config, warnings } = await loadConfigOrBuiltIn(configPath).catch(async (error: unknown) => {
    throw withNote(error, configPath === undefined ? null : await blockWithoutConfig(configPath, locks, log));
  });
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
    return await rest({ config, openJournal, host, locks, lockUsbFor });
  } catch (error) {
    throw withNote(error, enable && host.usbGuard.check() === null ? STAYS_BLOCKED : null);
  }
}

/** A mistake elsewhere in the file must not leave USB open. Resolves to what the user should know of it. */
async function blockWithoutConfig(configPath: string, locks: Locks, log: Log): Promise<string | null> {
  const essentials = await readEssentials(configPath);
  if (!essentials?.authorization) return null;
  try {
    locks.lockRuntimeDir(essentials.runtimeDir);
    locks.lockUsb();
  } catch (error) {
    return messageOf(error);
  }
  const { failure } = new AuthorizationDefaults(journalsIn(essentials.runtimeDir, log)).deny();
  return failure ? `New USB devices are not blocked: ${failure}` : STAYS_BLOCKED;
}

function withNote(error: unknown, note: string | null): unknown {
  return note === null ? error : new Error(`${messageOf(error)}\n${note}`);
}
