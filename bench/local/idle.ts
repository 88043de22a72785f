// The settled daemon, beside a Node that only waits.
import { readdir, readFile } from "node:fs/promises";
import { mebibytes, type Row } from "../figure.ts";
import { type Files, residentBytes, WATCH_SECONDS, watchIdle } from "../process-usage.ts";
import { startLocalDaemon, startUntil } from "./daemon.ts";

const ALLOWANCE_BYTES = 20 * 2 ** 20;
const BARE_NODE = "setTimeout(() => {}, 1e9); fs.writeSync(2, 'waiting')";

const files: Files = { readFile: (path) => readFile(path, "utf8"), list: (path) => readdir(path) };

export async function measureIdle(dist: string): Promise<Row[]> {
  const bare = await startUntil([process.execPath, "-e", BARE_NODE], "waiting");
  const daemon = await startLocalDaemon(dist);
  const idle = await watchIdle(files, daemon.pid);
  const bareBytes = await residentBytes(files, bare.pid);
  await Promise.all([bare.stop(), daemon.stop()]);
  const extra = idle.residentBytes - bareBytes;
  return [
    {
      figure: `Idle memory over bare Node (${mebibytes(bareBytes)})`,
      ours: mebibytes(extra),
      target: "at most 20 MiB",
      met: extra <= ALLOWANCE_BYTES,
    },
    {
      figure: `Wake-ups in ${WATCH_SECONDS} idle seconds`,
      ours: String(idle.wakeUps),
      target: "none",
      met: idle.wakeUps === 0,
    },
  ];
}
