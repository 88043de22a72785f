// From udev's event to `device_add` reaching QEMU, with and without a frozen VM, and the idle daemon before that.
import { setTimeout as sleep } from "node:timers/promises";
import { type Lab, type Vm, waitFor } from "../../test/lab/harness/index.ts";
import { duration, floorRow, mebibytes, median, type Row, withRatio } from "../figure.ts";
import { WATCH_SECONDS, watchIdle } from "../process-usage.ts";
import { LOG_DIR, launchUntilReady, startTracedVm, traceTimes, writeConfig } from "./rig.ts";

const PLUGS = 21;
/** The lab has one processor, so nothing looks into it while a plug is being handled. */
const QUIET_MS = 1200;
const GIVE_UP_MS = 15_000;
const UDEV_LOG = `${LOG_DIR}/udev`;

export interface HotplugParts {
  frozen: boolean;
  idle: boolean;
}

interface Hotplug {
  normalMs: number;
  frozenMs?: number;
  idle?: { wakeUps: number; residentBytes: number };
}

/** udevadm stamps events with the monotonic clock, and QEMU with the wall clock. */
async function watchUdev(lab: Lab): Promise<() => Promise<number>> {
  const offset = Number(await lab.run(["python3", "-Sc", "import time; print(time.time() - time.monotonic())"]));
  // As the newest listener, and at real-time priority, it sees each event before the daemon does.
  await lab.spawn(`exec chrt --fifo 50 udevadm monitor --udev --subsystem-match=usb/usb_device > ${UDEV_LOG}`);
  await waitFor("udevadm to listen", () => lab.attribute(UDEV_LOG));
  return async () => {
    const stamps = (await lab.readFile(UDEV_LOG)).match(/(?<=\[)[\d.]+(?=\] add )/g);
    return (Number(stamps?.at(-1)) + offset) * 1000;
  };
}

/** Infinity when the command does not come. */
async function timePlug(lab: Lab, vm: Vm, lastAddEvent: () => Promise<number>): Promise<number> {
  const commands = (): Promise<number[]> => traceTimes(lab, vm, '"device_add"');
  const before = (await commands()).length;
  await lab.qmp.execute("device_add", { driver: "usb-mouse", id: "plug-timed", bus: "xhci.0", port: "1" });
  await sleep(QUIET_MS);
  const reachedAt = await waitFor("device_add", async () => (await commands())[before], GIVE_UP_MS).catch(() => null);
  if (reachedAt === null) return Number.POSITIVE_INFINITY;
  const elapsed = reachedAt - (await lastAddEvent());

  await waitFor("the attach", async () => (await vm.devices()).some(({ attached }) => attached));
  await lab.qmp.execute("device_del", { id: "plug-timed" });
  await waitFor("the detach", async () => (await vm.devices()).length === 0);
  await lab.run(["udevadm", "settle"]);
  return elapsed;
}

async function udevWeight(lab: Lab, weight: string): Promise<void> {
  await lab.run(["systemctl", "set-property", "--runtime", "systemd-udevd", `CPUWeight=${weight}`]);
}

async function medianOf(time: () => Promise<number>): Promise<number> {
  const samples: number[] = [];
  while (samples.length < PLUGS) {
    const sample = await time();
    if (!Number.isFinite(sample)) return sample;
    samples.push(sample);
  }
  return median(samples);
}

export async function measureHotplug(lab: Lab, command: string, parts: HotplugParts): Promise<Hotplug> {
  // udev's work on a device's later events would go to another core on a real host.
  await udevWeight(lab, "idle");
  await writeConfig(lab, { work: [1], stuck: [2] });
  const work = await startTracedVm(lab, "work", "handle_qmp_command");
  const stuck = await lab.startVm("stuck");
  const daemon = await launchUntilReady(lab, command);
  const lastAddEvent = await watchUdev(lab);
  const time = (): Promise<number> => timePlug(lab, work, lastAddEvent);

  const result: Hotplug = { normalMs: await medianOf(time) };
  if (parts.idle) result.idle = await watchIdle(lab, daemon.process.pid);
  if (parts.frozen) {
    await stuck.freeze();
    await lab.plugUsb("mouse", { port: 2 });
    result.frozenMs = await medianOf(time);
  }
  await udevWeight(lab, "100");
  await lab.reset();
  return result;
}

export function hotplugRows(ours: Hotplug, floor: Hotplug, peer?: Hotplug): Row[] {
  const rows: Row[] = [
    {
      figure: "udev event to `device_add`, median",
      ours: withRatio(ours.normalMs, peer?.normalMs),
      peer: peer && duration(peer.normalMs),
      target: "at most 0.1x the peer's",
      met: peer && ours.normalMs <= peer.normalMs / 10,
    },
    floorRow(floor.normalMs, peer?.normalMs),
  ];
  if (ours.frozenMs !== undefined) {
    const shown = ({ frozenMs = Number.NaN, normalMs }: Hotplug): string =>
      Number.isFinite(frozenMs) ? withRatio(frozenMs, normalMs) : `none within ${duration(GIVE_UP_MS)}`;
    rows.push({
      figure: "The same while another VM is frozen",
      ours: shown(ours),
      peer: peer && shown(peer),
      target: "at most 2x its normal figure",
      met: ours.frozenMs <= 2 * ours.normalMs,
    });
  }
  if (ours.idle) {
    rows.push(
      {
        figure: `Wake-ups in ${WATCH_SECONDS} idle seconds, in the lab`,
        ours: String(ours.idle.wakeUps),
        peer: peer?.idle && String(peer.idle.wakeUps),
        target: "none",
        met: ours.idle.wakeUps === 0,
      },
      {
        figure: "Idle memory with its runtime, in the lab",
        ours: mebibytes(ours.idle.residentBytes),
        peer: peer?.idle && mebibytes(peer.idle.residentBytes),
      },
    );
  }
  return rows;
}
