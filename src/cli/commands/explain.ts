import { asciiJson } from "../../common/text.ts";
import { loadConfig } from "../../config/load.ts";
import { trace } from "../../policy/trace.ts";
import { type Explanation, explanationAsData, explanationAsText } from "../offline/explanation.ts";
import { openMachine, verdictOn } from "../offline/machine.ts";

export async function explain(options: { config: string; devices?: string; json?: boolean }): Promise<number> {
  const { config, warnings } = await loadConfig(options.config);
  for (const warning of warnings) console.error(warning);
  const machine = await openMachine(config, options.devices);
  const explanations = machine.devices.map((device): Explanation => {
    const verdict = verdictOn(machine, config.policy, device);
    return { device, verdict, steps: trace(config.policy, device, verdict) };
  });
  if (options.json) console.log(asciiJson(explanations.map(explanationAsData), 2));
  else console.log(explanations.map(explanationAsText).join("\n\n") || "There are no devices.");
  return 0;
}
