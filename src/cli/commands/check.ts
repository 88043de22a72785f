import { Failure, messageOf } from "../../common/failure.ts";
import { printable } from "../../common/text.ts";
import type { Config } from "../../config/config.ts";
import { loadConfig } from "../../config/load.ts";
import { findConfig, USUAL_CONFIG } from "../../config/locate.ts";
import { defaultRouteInterfaces } from "../../linux/default-route.ts";
import type { Device } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import { keyboardLockout, lossesOf, lossWarnings } from "../../policy/host-losses.ts";
import { judge, openMachine } from "../offline/machine.ts";
import { readSavedAnswers } from "../offline/saved-answers.ts";

export async function check({ config: path = findConfig() }: { config?: string }): Promise<number> {
  if (path === undefined) throw new Failure("not_found", `there is no ${USUAL_CONFIG}; to check another, name it`);
  const { config, warnings } = await loadConfig(path, { pedantic: true });
  for (const warning of await machineWarnings(config)) warnings.push(printable(`${path}: warning: ${warning}`));
  for (const warning of warnings) console.error(warning);
  console.log(printable(`${path} is valid${warnings.length > 0 ? ", but see the warnings above" : ""}`));
  return 0;
}

/** The file is no less valid where the devices cannot be seen, as in a build sandbox. */
async function machineWarnings(config: Config): Promise<string[]> {
  const { enable } = config.usbAuthorization;
  try {
    const machine = await openMachine(config);
    const { devices } = machine;
    const judged = judge(machine, config.policy, readSavedAnswers(config));
    const verdictOf = (device: Device): Verdict => judged(device).verdict;
    const lockout = enable ? keyboardLockout(devices, verdictOf) : null;
    const losses = lossWarnings(devices, lossesOf(devices, verdictOf), defaultRouteInterfaces());
    return lockout ? [lockout, ...losses] : losses;
  } catch (error) {
    return enable ? [`cannot tell whether USB authorization would lock out the keyboard: ${messageOf(error)}`] : [];
  }
}
