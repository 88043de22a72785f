import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { runUnconfined } from "../../../src/linux/systemd/unconfined.ts";

// Runs the command as systemd would, apart from the unit. The lab's hooks.test.ts has the real one.
const SYSTEMD_RUN = `#!/bin/bash
while [[ $1 == --* ]]; do shift; done
exec "\${@//\\$\\$/\\$}" </dev/null &>/dev/null
`;

let folder: string;
const runScript = (script: string) => runUnconfined("sh", ["-c", `cd ${folder}; ${script}`], { timeoutMs: 20_000 });

beforeEach(() => {
  folder = mkdtempSync(`${tmpdir()}/unconfined-`);
  mkdirSync(`${folder}/run`);
  writeFileSync(`${folder}/systemd-run`, SYSTEMD_RUN, { mode: 0o755 });
  vi.stubEnv("PATH", `${folder}:${process.env.PATH}`);
  vi.stubEnv("RUNTIME_DIRECTORY", `${folder}/run`);
  vi.stubEnv("VHOTPLUG_SANDBOXED", "1");
  vi.spyOn(process, "geteuid").mockReturnValue(0);
});

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
  rmSync(folder, { recursive: true });
});

test("a program may write any amount, of which 1 MiB is stored", async () => {
  const { exitCode, stdout, stderr } = await runScript("yes | head -c 8000000 && du -sk run >&2 && exit 3");
  expect([exitCode, stdout.length]).toEqual([3, 2 ** 20]);
  expect(Number.parseInt(stderr, 10)).toBeLessThan(1500);
});

test("what it leaves running is not waited for, and can go on writing without filling the deleted file", async () => {
  const later = "read go <go; yes | head -c 8000000 && size=$(stat -Lc%s /dev/fd/3) && echo $size >size";
  const result = await runScript(`mkfifo go; { ${later}; } 3>&1 & printf started; echo warning >&2`);
  writeFileSync(`${folder}/go`, "\n");
  expect(result).toEqual({ exitCode: 0, timedOut: false, stdout: "started", stderr: "warning\n" });
  const size = () => (existsSync(`${folder}/size`) ? readFileSync(`${folder}/size`, "utf8") : "");
  await expect.poll(size, { timeout: 20_000 }).toMatch(/\n/);
  expect(Number(size())).toBeLessThanOrEqual(2 ** 20);
});
