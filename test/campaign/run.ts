// npm run campaign -- [--sequences N] [--seed N]
import { parseArgs } from "node:util";
import { runCampaign } from "./sequence.ts";

const { values } = parseArgs({
  options: { sequences: { type: "string", default: "100000" }, seed: { type: "string", default: "1" } },
});
const started = Date.now();
const result = await runCampaign({ numRuns: Number(values.sequences), seed: Number(values.seed) });
if (result.failed) {
  console.error(`${result.report}\n${result.errorInstance?.stack}`);
  process.exitCode = 1;
} else {
  const seconds = Math.round((Date.now() - started) / 1000);
  console.log(`${result.numRuns} sequences, ${result.operations} operations, no violation, ${seconds} s`);
}
