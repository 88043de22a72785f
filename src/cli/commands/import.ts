import { printable } from "../../common/text.ts";
import { MAX_FILE_BYTES, tooLarge } from "../../common/text-file.ts";
import { importedConfig } from "../usbguard/imported-config.ts";
import { readPolicy } from "../usbguard/policy-files.ts";

export function importUsbguard(path: string): number {
  const { config, messages } = importedConfig(readPolicy(path), path);
  if (Buffer.byteLength(config) >= MAX_FILE_BYTES) throw tooLarge(`the config for ${path}`);
  for (const message of messages) console.error(printable(message));
  console.log(config);
  return 0;
}
