import { authorizationConfig, exampleConfig } from "../offline/example-config.ts";
import { openMachine } from "../offline/machine.ts";

export async function init({ devices, authorize }: { devices?: string; authorize?: boolean }): Promise<number> {
  const machine = await openMachine(null, devices);
  console.log(authorize ? authorizationConfig(machine) : exampleConfig(machine));
  return 0;
}
