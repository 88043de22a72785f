// The peak memory of `vhotplug check` on large files.
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { stringify } from "yaml";
import { hex } from "../../src/common/text.ts";
import { mebibytes, type Row } from "../figure.ts";

const LIMIT_BYTES = 300e6;
const REPORT_PEAK = 'process.on("exit", () => require("fs").writeSync(3, String(process.resourceUsage().maxRSS)));';

function allowList(selectors: number): string {
  const allow = Array.from({ length: selectors }, (_, n) => ({ vendorId: hex(n, 4), productId: hex(n, 4) }));
  return stringify({ vms: [{ name: "a", type: "qemu", socket: "/a" }], usbPassthrough: [{ targetVm: "a", allow }] });
}

export async function measureConfigMemory(dist: string): Promise<Row[]> {
  const folder = mkdtempSync(join(tmpdir(), "vhotplug-bench-"));
  const [preload, file] = [join(folder, "peak.cjs"), join(folder, "config.yaml")];
  const peakOf = (text: string, outcome: RegExp): number => {
    writeFileSync(file, text);
    const args = ["-r", preload, join(dist, "vhotplug.cjs"), "check", "-c", file];
    const { output } = spawnSync(process.execPath, args, {
      stdio: ["ignore", "pipe", "pipe", "pipe"],
      encoding: "utf8",
    });
    if (!outcome.test(output.join())) throw new Error(`Unexpected outcome: ${output.join()}`);
    return Number(output[3]) * 1024;
  };
  try {
    writeFileSync(preload, REPORT_PEAK);
    const [bare = 0, small = 0, large = 0] = [1, 1000, 10_000].map((count) => peakOf(allowList(count), /is valid/));
    const dense = peakOf(`x-values: [${"1,".repeat(1_900_000)}]`, /longer than YAML's limit/);
    return [
      { figure: "Peak memory to read 1,000 selectors in YAML", ours: mebibytes(small) },
      {
        figure: "Peak memory to read 10,000 selectors in YAML",
        ours: mebibytes(large),
        target: `under 300 MB, and at most 10x as far above one selector (${mebibytes(bare)})`,
        met: large < LIMIT_BYTES && large - bare <= 10 * (small - bare),
      },
      {
        figure: "Peak memory to refuse 3.8 MB of YAML with 1.9 million values",
        ours: mebibytes(dense),
        target: "under 300 MB",
        met: dense < LIMIT_BYTES,
      },
    ];
  } finally {
    rmSync(folder, { recursive: true });
  }
}
