import { readFileSync } from "node:fs";
import { Failure, messageOf } from "../common/failure.ts";

export function readTokenFile(path: string): string {
  let token: string;
  try {
    token = readFileSync(path, "utf8").trim();
  } catch (error) {
    throw new Failure("config_error", `cannot read the token file: ${messageOf(error)}`);
  }
  if (token === "") throw new Failure("config_error", `the token file ${path} is empty`);
  return token;
}
