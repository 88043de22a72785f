import { execFileSync } from "node:child_process";
import { expect, test } from "vitest";

test("with no descriptor left, running a program is an error and not a crash", () => {
  const script = `
    import { openSync } from "node:fs";
    import { run } from "./src/common/run.ts";
    process.stdout.write("");
    try { for (;;) openSync("/dev/null"); } catch {}
    await run("true", [], { timeoutMs: 1000 }).catch((error) => console.log(error.message));`;
  const node = [process.execPath, "--import", "tsx", "--input-type=module", "--eval", script];
  const output = execFileSync("sh", ["-c", 'ulimit -n 128 && exec "$@"', "sh", ...node], { encoding: "utf8" });
  expect(output).toMatch(/^cannot run true: .*EMFILE/);
});
