import { asciiJson } from "../../common/text.ts";
import { findConfig, loadConfigOrBuiltIn } from "../../config/locate.ts";
import { defaultRouteInterfaces } from "../../linux/default-route.ts";
import type { Device } from "../../model/device.ts";
import type { Verdict } from "../../model/verdict.ts";
import { lossAt, lossesOf, lossWarnings } from "../../policy/host-losses.ts";
import { trace } from "../../policy/trace.ts";
import { type Explanation, explanationAsData, explanationAsText } from "../offline/explanation.ts";
import { judge, openMachine, warn } from "../offline/machine.ts";
import { readSavedAnswers } from "../offline/saved-answers.ts";
import type { Values } from "../parser/syntax.ts";

/** For all devices together, as the output would otherwise grow with rules times devices. */
const MAX_DETAILS = 50_000;

export async function explain(options: Values): Promise<number> {
  const { config, warnings } = await loadConfigOrBuiltIn(options.config ?? findConfig());
  for (const warning of warnings) console.error(warning);
  const machine = await openMachine(config, options.devices);
  const { devices } = machine;
  const isThisMachine = options.devices === undefined;
  const answerFor = isThisMachine ? readSavedAnswers(config, warn) : undefined;
  const judged = judge(machine, config.policy, answerFor);
  const verdictOf = (device: Device): Verdict => judged(device).verdict;
  // A list from a file does not say which controller each device is on, and may not have every keyboard.
  const losses = isThisMachine ? lossesOf(devices, verdictOf) : [];
  const cards = losses.filter(({ device }) => device.kind === "pci");
  const explanations = devices.map((device): Explanation => {
    const { policy, verdict } = judged(device);
    const leavesWith = device.kind === "pci" ? undefined : lossAt(device.sysPath, cards)?.device;
    return { device, verdict, ...trace(policy, device, verdict, MAX_DETAILS / devices.length), leavesWith };
  });
  if (options.json) console.log(asciiJson(explanations.map(explanationAsData), 2));
  else console.log(explanations.map(explanationAsText).join("\n\n") || "There are no devices.");
  if (losses.length > 0) for (const warning of lossWarnings(devices, losses, defaultRouteInterfaces())) warn(warning);
  return 0;
}
