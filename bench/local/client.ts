// `vhotplugcli usb list` as a whole process, beside a Node that does nothing.
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { duration, median, type Row, withRatio } from "../figure.ts";
import { startLocalDaemon } from "./daemon.ts";

const RUNS = 51;

function timeNode(args: string[]): number {
  const started = performance.now();
  execFileSync(process.execPath, args);
  return performance.now() - started;
}

export async function measureClient(dist: string): Promise<Row[]> {
  const daemon = await startLocalDaemon(dist);
  const list = [join(dist, "vhotplugcli.cjs"), "-t", "unix", "-u", daemon.socket, "usb", "list"];
  // In turns, so that a change in the machine's load affects both alike.
  const pairs = Array.from({ length: RUNS }, () => ({ bare: timeNode(["-e", "0"]), client: timeNode(list) }));
  await daemon.stop();
  const bare = median(pairs.map((pair) => pair.bare));
  const client = median(pairs.map((pair) => pair.client));
  return [
    {
      figure: "`vhotplugcli usb list`, whole process",
      ours: withRatio(client, bare),
      target: `at most 1.5x \`node -e 0\` (${duration(bare)})`,
      met: client <= 1.5 * bare,
    },
  ];
}
