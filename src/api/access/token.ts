import { Failure } from "../../common/failure.ts";
import { BAD_BYTE, readTextFile } from "../../common/text-file.ts";

export function readTokenFile(path: string, options?: { allowPipe: boolean }): string {
  const token = readTextFile(path, options).trim();
  if (token === "") throw new Failure("config_error", `${path}: the token file is empty`);
  if (token.includes(BAD_BYTE)) throw new Failure("config_error", `${path}: the token is not text; save it as UTF-8`);
  return token;
}

/** Takes the same time wherever the two differ. */
export function isToken(offered: string, token: string): boolean {
  // Loaded only now, as it slows the start.
  const { createHash, timingSafeEqual } = process.getBuiltinModule("node:crypto");
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(offered), digest(token));
}
