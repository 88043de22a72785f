import { Failure } from "../../common/failure.ts";
import { readTextFile } from "../../common/text-file.ts";

export function readTokenFile(path: string): string {
  const token = readTextFile(path).trim();
  if (token === "") throw new Failure("config_error", `${path}: the token file is empty`);
  return token;
}

/** Takes the same time wherever the two differ. */
export function isToken(offered: string, token: string): boolean {
  // Loaded only now, as it slows the start.
  const { createHash, timingSafeEqual } = process.getBuiltinModule("node:crypto");
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(offered), digest(token));
}
