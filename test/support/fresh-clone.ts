// What a user has before installing: a clone, and a shell that knows nothing of this checkout.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("../..", import.meta.url));

/** Without the variables in which `npm run` describes the checkout. */
export const userEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cache)$)/.test(name)),
);

/** Makes `folder` a repository whose one commit is the work tree as it is now. */
export function commitWorkTree(folder: string): void {
  const git = (cwd: string, ...args: string[]) => execFileSync("git", args, { cwd, encoding: "utf8", stdio: "pipe" });
  for (const file of git(root, "ls-files", "-z", "--cached", "--others", "--exclude-standard").split("\0")) {
    if (file && existsSync(join(root, file))) cpSync(join(root, file), join(folder, file));
  }
  git(folder, "init");
  git(folder, "add", ".");
  git(folder, "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-qm", "Test");
}
