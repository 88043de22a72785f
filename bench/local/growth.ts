// What 10,000 plugs leave behind in the real broker and QEMU back end, between a made-up host and a scripted QEMU.
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { openBackend } from "../../src/vmm/registry.ts";
import { removeFiles, withFiles } from "../../test/fakes/device-files.ts";
import { usbDevice } from "../../test/fakes/devices.ts";
import { ScriptedQemu } from "../../test/fakes/hypervisors/qemu.ts";
import { createWorld } from "../../test/fakes/world.ts";
import { makeTempDir } from "../../test/lab/harness/qemu.ts";
import type { Row } from "../figure.ts";

/** Until the code has been compiled and the bounded caches are full. */
const WARM_UP_PLUGS = 2000;
const PLUGS = 10_000;
const SOCKETS = ["1-1", "1-2", "1-3", "1-4"];
const NOISE_BYTES = 2 ** 19;
const STEP_TIMEOUT_MS = 30_000;

async function until(what: string, condition: () => boolean): Promise<void> {
  const deadline = Date.now() + STEP_TIMEOUT_MS;
  while (!condition()) {
    if (Date.now() > deadline) throw new Error(`Waited in vain for ${what}`);
    await nextTurn();
  }
}

function usage(): { bytes: number; descriptors: number } {
  setFlagsFromString("--expose-gc");
  runInNewContext("gc(); gc()");
  const { heapUsed, external } = process.memoryUsage();
  return { bytes: heapUsed + external, descriptors: readdirSync("/proc/self/fd").length };
}

export async function measureGrowth(): Promise<Row[]> {
  const dir = makeTempDir();
  const qemu = await new ScriptedQemu(join(dir, "work.qmp")).start();
  const config = {
    vms: [{ name: "work", type: "qemu", socket: qemu.path }],
    usbPassthrough: [{ targetVm: "work", allow: [{ interfaceClass: "hid" }] }],
  };
  const world = await createWorld(config, { openBackend });

  let serial = 0;
  async function replug(times: number): Promise<ReturnType<typeof usage>> {
    for (let n = 0; n < times; n += SOCKETS.length) {
      const devices = SOCKETS.map((sysName) =>
        world.plug(withFiles(usbDevice({ sysName, serial: `S${++serial}` }), dir)),
      );
      await until("the attaches", () => devices.every((device) => world.view(device)?.state === "attached"));
      for (const device of devices) {
        removeFiles(device);
        world.unplug(device);
      }
      await until("the detaches", () => qemu.machine.holds().length === 0);
      // These records are the stand-ins' own.
      for (const record of [qemu.commands, world.events, world.log.lines, world.host.probes]) record.length = 0;
    }
    await until("the monitor to be left", () => qemu.clients.length === 0);
    return usage();
  }

  const before = await replug(WARM_UP_PLUGS);
  const after = await replug(PLUGS);
  world.close();
  qemu.stop();
  const bytes = after.bytes - before.bytes;
  const descriptors = after.descriptors - before.descriptors;
  return [
    {
      figure: "Growth over 10,000 plugs",
      ours: `${Math.round(bytes / 1024)} KiB of heap, ${descriptors} descriptors`,
      target: "flat: under 512 KiB, no descriptors",
      met: bytes < NOISE_BYTES && descriptors <= 0,
    },
  ];
}
