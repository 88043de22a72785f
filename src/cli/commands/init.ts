import { openMachine } from "../offline/machine.ts";
import { starterConfig } from "../offline/starter.ts";

export async function init({ devices }: { devices?: string }): Promise<number> {
  console.log(starterConfig(await openMachine(null, devices)));
  return 0;
}
