import { listVms } from "../../vmm/shared/listed-vms.ts";
import { authorizationConfig, exampleConfig } from "../offline/example-config.ts";
import { openMachine, warn } from "../offline/machine.ts";

export async function init({ devices, authorize }: { devices?: string; authorize?: boolean }): Promise<number> {
  const machine = await openMachine(null, devices);
  if (authorize) console.log(authorizationConfig(machine));
  else console.log(exampleConfig(machine, devices === undefined ? await listVms(warn) : []));
  return 0;
}
