import { Failure } from "../../common/failure.ts";
import { readTextFile } from "../../common/text-file.ts";

export function readTokenFile(path: string): string {
  const token = readTextFile(path).trim();
  if (token === "") throw new Failure("config_error", `${path}: the token file is empty`);
  return token;
}
