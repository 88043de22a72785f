// `npm run bench`: prints the table in docs/contributing/performance.md, which also describes the method.
import { symlinkSync } from "node:fs";
import { availableParallelism, cpus, loadavg } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Command, Option } from "commander";
import { build } from "esbuild";
import { messageOf } from "../src/common/failure.ts";
import { Lab } from "../test/lab/harness/lab.ts";
import { buildProduct, nodeModules } from "../test/lab/harness/product.ts";
import { makeTempDir } from "../test/lab/harness/qemu.ts";
import { markdownTable, type Row } from "./figure.ts";
import { measureFirstAnswer } from "./lab/first-answer.ts";
import { hotplugRows, measureHotplug } from "./lab/hotplug.ts";
import { LIBVIRT_FIGURES, measureLibvirt } from "./lab/libvirt.ts";
import { measureRemote } from "./lab/remote.ts";
import type { Contestants } from "./lab/rig.ts";
import { measureStartup } from "./lab/startup.ts";

const LAB_FIGURES = ["latency", "frozen", "lab-idle", "first-answer", "startup", "remote", ...LIBVIRT_FIGURES];

// Imported late, since some need the validators that the build generates.
const LOCAL_FIGURES: Record<string, (dist: string) => Promise<Row[]>> = {
  decision: async () => (await import("./local/decision.ts")).measureDecision(),
  client: async (dist) => (await import("./local/client.ts")).measureClient(dist),
  idle: async (dist) => (await import("./local/idle.ts")).measureIdle(dist),
  scaling: async () => (await import("./local/scaling.ts")).measureScaling(),
  "config-memory": async (dist) => (await import("./local/config-memory.ts")).measureConfigMemory(dist),
  growth: async () => (await import("./local/growth.ts")).measureGrowth(),
};

const FIGURES = [...LAB_FIGURES, ...Object.keys(LOCAL_FIGURES)];

interface Options {
  only?: string[];
  peer?: string;
  peerDir?: string;
}

function progress(message: string): void {
  console.error(`[${process.uptime().toFixed(0).padStart(3)} s] ${message}`);
}

async function measureInLab(wanted: string[], contestants: Contestants, libvirtFloor: string): Promise<Row[]> {
  const { ours, floor, peer } = contestants;
  progress("starting the lab");
  const lab = await Lab.start("bench");
  const rows: Row[] = [];
  try {
    const parts = { frozen: wanted.includes("frozen"), idle: wanted.includes("lab-idle") };
    if (wanted.includes("latency") || parts.frozen || parts.idle) {
      const measure = (command: string, what = parts): ReturnType<typeof measureHotplug> => {
        progress(`plugging devices under ${command}`);
        return measureHotplug(lab, command, what);
      };
      const latencyOnly = { frozen: false, idle: false };
      rows.push(
        ...hotplugRows(await measure(ours), await measure(floor, latencyOnly), peer ? await measure(peer) : undefined),
      );
    }
    if (wanted.includes("first-answer")) {
      progress("first-answer");
      rows.push(...(await measureFirstAnswer(lab, contestants)));
    }
    if (wanted.includes("startup")) {
      progress("startup");
      rows.push(...(await measureStartup(lab, contestants)));
    }
    if (wanted.includes("remote")) {
      progress("remote");
      await lab.reset();
      rows.push(...(await measureRemote(lab)));
    }
    if (LIBVIRT_FIGURES.some((name) => wanted.includes(name))) {
      progress("libvirt");
      rows.push(...(await measureLibvirt(lab, wanted, libvirtFloor)));
    }
    return rows;
  } finally {
    await lab.close();
  }
}

/** Returns the command that starts it in the lab. */
async function buildFloor(dist: string, name: string): Promise<string> {
  const entry = fileURLToPath(new URL(`lab/${name}.ts`, import.meta.url));
  await build({
    entryPoints: [entry],
    outfile: join(dist, `${name}.cjs`),
    bundle: true,
    packages: "external",
    platform: "node",
  });
  return `node /opt/vhotplug/dist/${name}.cjs`;
}

async function measure({ only: wanted = FIGURES, peer, peerDir }: Options): Promise<void> {
  const machine = `${availableParallelism()} x ${cpus()[0]?.model}, Node ${process.version}, load ${loadavg()[0]}`;
  progress("building");
  const product = makeTempDir();
  await buildProduct(product);
  symlinkSync(nodeModules, join(product, "node_modules"));
  const dist = join(product, "dist");
  process.env.VHOTPLUG_LAB_DIST = dist;
  if (peerDir) process.env.VHOTPLUG_LAB_PEER = peerDir;

  const contestants = { ours: "vhotplug", floor: await buildFloor(dist, "floor-daemon"), peer };
  const libvirtFloor = await buildFloor(dist, "libvirt-floor");
  const rows = LAB_FIGURES.some((name) => wanted.includes(name))
    ? await measureInLab(wanted, contestants, libvirtFloor)
    : [];
  for (const [name, measureFigure] of Object.entries(LOCAL_FIGURES)) {
    if (!wanted.includes(name)) continue;
    progress(name);
    rows.push(...(await measureFigure(dist)));
  }
  console.log(`\n${machine}\n\n${markdownTable(rows)}`);
}

await new Command("npm run bench --")
  .description("Measures vhotplug, and another daemon beside it")
  .addOption(new Option("--only <figures...>", "what to measure; everything by default").choices(FIGURES))
  .option("--peer <command>", "starts the other daemon inside the lab; `-c CONFIG -a` is added")
  .option("--peer-dir <folder>", "appears in the lab as /opt/peer")
  .action(measure)
  .parseAsync()
  .catch((error) => {
    console.error(messageOf(error));
    process.exitCode = 1;
  });
