import { messageOf } from "../../common/failure.ts";
import { printable } from "../../common/text.ts";
import type { Config } from "../../config/config.ts";
import { loadConfig } from "../../config/load.ts";
import { keyboardLockout } from "../../policy/lockout.ts";
import { openMachine, verdictOn } from "../offline/machine.ts";

export async function check({ config: path }: { config: string }): Promise<number> {
  const { config, warnings } = await loadConfig(path, { pedantic: true });
  const lockout = config.usbAuthorization.enable ? await lockoutWarning(config) : null;
  if (lockout) warnings.push(printable(`${path}: warning: ${lockout}`));
  for (const warning of warnings) console.error(warning);
  console.log(printable(`${path} is valid${warnings.length > 0 ? ", but see above" : ""}`));
  return 0;
}

/** The file is no less valid where the devices cannot be seen, as in a build sandbox. */
async function lockoutWarning(config: Config): Promise<string | null> {
  try {
    const machine = await openMachine(config);
    return keyboardLockout(machine.devices, (device) => verdictOn(machine, config.policy, device));
  } catch (error) {
    return `cannot tell whether USB authorization would lock out the keyboard: ${messageOf(error)}`;
  }
}
