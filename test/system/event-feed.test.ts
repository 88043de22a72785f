// Needs setpriv from util-linux.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { buildSync } from "esbuild";
import { expect, test } from "vitest";

function isRunning(pid) {
  try {
    return !readFileSync(`/proc/${pid}/stat`, "utf8").includes(") Z");
  } catch {
    return false;
  }
}

test("a watcher ends when the daemon is killed", async () => {
  const contents = `require("./event-feed.ts").followEvents("sh", ["-c", "echo $$; exec sleep 600"], console, { line: console.log })`;
  const resolveDir = fileURLToPath(new URL("../../src/vmm/hypervisors/xen", import.meta.url));
  const { outputFiles } = buildSync({ stdin: { contents, resolveDir }, bundle: true, platform: "node", write: false });
  const parent = spawn(process.execPath, ["-e", outputFiles[0].text]);
  const pid = Number.parseInt((await once(parent.stdout, "data"))[0], 10);
  expect(isRunning(pid)).toBe(true);
  parent.kill("SIGKILL");
  await expect.poll(() => isRunning(pid)).toBe(false);
});
