import { exampleConfig } from "../offline/example-config.ts";
import { openMachine } from "../offline/machine.ts";

export async function init({ devices }: { devices?: string }): Promise<number> {
  console.log(exampleConfig(await openMachine(null, devices)));
  return 0;
}
