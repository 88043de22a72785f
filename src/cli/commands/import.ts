import { Failure, messageOf } from "../../common/failure.ts";
import { printable } from "../../common/text.ts";
import { parseConfig } from "../../config/load.ts";
import { importedConfig } from "../usbguard/imported-config.ts";
import { readPolicy } from "../usbguard/policy-files.ts";

export async function importUsbguard(path: string): Promise<number> {
  const { config, messages } = importedConfig(readPolicy(path), path);
  // A policy that is small enough to read can still produce a config that is too large.
  await parseConfig(`${config}\n`, "the result", { pedantic: true }).catch((error: unknown) => {
    throw new Failure("config_error", `${path}: error: this policy makes no valid config\n${messageOf(error)}`);
  });
  for (const message of messages) console.error(printable(message));
  console.log(config);
  return 0;
}
