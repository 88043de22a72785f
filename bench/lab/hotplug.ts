// From a plug to QEMU, with and without a frozen VM, and the idle daemon before that.
import { setTimeout as sleep } from "node:timers/promises";
import { type Lab, type Vm, waitFor } from "../../test/lab/harness/index.ts";
import { comparedRows, duration, mebibytes, median, type Row, type Samples, withRatio } from "../figure.ts";
import { WATCH_SECONDS, watchIdle } from "../process-usage.ts";
import {
  COMMAND_READ,
  DEVICE_OPENED,
  LOG_DIR,
  launchUntilReady,
  startTracedVm,
  traceTimes,
  writeConfig,
} from "./rig.ts";

const PLUGS = 21;
/** The lab has one processor, so nothing looks into it while a plug is being handled. */
const QUIET_MS = 1200;
const GIVE_UP_MS = 15_000;
const UDEV_LOG = `${LOG_DIR}/udev`;

export interface HotplugParts {
  frozen: boolean;
  idle: boolean;
}

interface Plug {
  /** From udev's event until QEMU has read `device_add`. */
  commandMs: number;
  /** From the kernel's event until QEMU has opened the device. */
  openedMs: number;
}

interface Hotplug {
  normal: Plug[];
  /** Empty if a device did not arrive. */
  frozen?: Plug[];
  idle?: { wakeUps: number; residentBytes: number };
}

/** When the last `add` event of the kernel or of udev came, in milliseconds since the epoch. */
type LastEvent = (source: "KERNEL" | "UDEV") => Promise<number>;

/** udevadm stamps events with the monotonic clock, and QEMU with the wall clock. */
export async function watchUdev(lab: Lab): Promise<LastEvent> {
  const offset = Number(await lab.run(["python3", "-Sc", "import time; print(time.time() - time.monotonic())"]));
  // As the newest listener, and at real-time priority, it sees each event before the daemon does.
  await lab.spawn(`exec chrt --fifo 50 udevadm monitor --subsystem-match=usb/usb_device > ${UDEV_LOG}`);
  await waitFor("udevadm to listen", () => lab.attribute(UDEV_LOG));
  return async (source) => {
    const events = (await lab.readFile(UDEV_LOG)).matchAll(new RegExp(`^${source} *\\[([\\d.]+)\\] add `, "gm"));
    return (Number([...events].at(-1)?.[1]) + offset) * 1000;
  };
}

/** Null when the device does not arrive. */
async function timePlug(lab: Lab, vm: Vm, lastEvent: LastEvent): Promise<Plug | null> {
  const opens = (): Promise<number[]> => traceTimes(lab, vm, DEVICE_OPENED);
  const before = (await opens()).length;
  await lab.qmp.execute("device_add", { driver: "usb-mouse", id: "plug-timed", bus: "xhci.0", port: "1" });
  await sleep(QUIET_MS);
  const openedAt = await waitFor("the open", async () => (await opens())[before], GIVE_UP_MS).catch(() => null);
  if (openedAt === null) return null;
  const commandAt = Number((await traceTimes(lab, vm, '"device_add"')).at(-1));
  const plug = { commandMs: commandAt - (await lastEvent("UDEV")), openedMs: openedAt - (await lastEvent("KERNEL")) };

  await waitFor("the attach", async () => (await vm.devices()).some(({ attached }) => attached));
  await lab.qmp.execute("device_del", { id: "plug-timed" });
  await waitFor("the detach", async () => (await vm.devices()).length === 0);
  await lab.run(["udevadm", "settle"]);
  return plug;
}

async function udevWeight(lab: Lab, weight: string): Promise<void> {
  await lab.run(["systemctl", "set-property", "--runtime", "systemd-udevd", `CPUWeight=${weight}`]);
}

async function repeat(time: () => Promise<Plug | null>): Promise<Plug[]> {
  const plugs: Plug[] = [];
  while (plugs.length < PLUGS) {
    const plug = await time();
    if (plug === null) return [];
    plugs.push(plug);
  }
  return plugs;
}

export async function measureHotplug(lab: Lab, command: string, parts: HotplugParts): Promise<Hotplug> {
  // udev's work on a device's later events would go to another core on a real host.
  await udevWeight(lab, "idle");
  await writeConfig(lab, { work: [1], stuck: [2] });
  const work = await startTracedVm(lab, "work", [COMMAND_READ, DEVICE_OPENED]);
  const stuck = await lab.startVm("stuck");
  const daemon = await launchUntilReady(lab, command);
  const lastEvent = await watchUdev(lab);
  const time = (): Promise<Plug | null> => timePlug(lab, work, lastEvent);

  const result: Hotplug = { normal: await repeat(time) };
  if (result.normal.length === 0) throw new Error(`${command} did not attach a device`);
  if (parts.idle) result.idle = await watchIdle(lab, daemon.process.pid);
  if (parts.frozen) {
    await stuck.freeze();
    await lab.plugUsb("mouse", { port: 2 });
    result.frozen = await repeat(time);
  }
  // Any weight, even the usual 100, would keep the CPU shared by service, and change the figures that follow.
  await udevWeight(lab, "");
  await lab.reset();
  return result;
}

export function hotplugRows(ours: Hotplug, floor: Hotplug, peer?: Hotplug): Row[] {
  const samplesOf = (key: keyof Plug): Samples => {
    const times = ({ normal }: Hotplug): number[] => normal.map((plug) => plug[key]);
    return { ours: times(ours), floor: times(floor), peer: peer && times(peer) };
  };
  const rows = [
    ...comparedRows("Kernel event to QEMU's open of the device", samplesOf("openedMs")),
    ...comparedRows("Its part from udev's event to `device_add`", samplesOf("commandMs")),
  ];
  if (ours.frozen) {
    const typical = (plugs: Plug[]): number => median(plugs.map(({ openedMs }) => openedMs));
    const shown = ({ frozen, normal }: Hotplug): string =>
      frozen?.length ? withRatio(typical(frozen), typical(normal)) : `none within ${duration(GIVE_UP_MS)}`;
    rows.push({
      figure: "Kernel event to QEMU's open while another VM is frozen",
      ours: shown(ours),
      peer: peer && shown(peer),
      target: "at most 2x its normal figure",
      met: typical(ours.frozen) <= 2 * typical(ours.normal),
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
        target: "at most 48 MiB",
        met: ours.idle.residentBytes <= 48 * 2 ** 20,
      },
    );
  }
  return rows;
}
