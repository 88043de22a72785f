// Starts a daemon and its VMs in the lab. Times come from udev and QEMU, never from the daemon.
import { type Lab, type LabProcess, type Vm, vmSocket, waitFor } from "../../test/lab/harness/index.ts";
import type { Samples } from "../figure.ts";

export const CONFIG_PATH = "/run/lab/config.json";
/** Apart from the sockets, whose folder both daemons watch. */
export const LOG_DIR = "/run/lab/logs";
const LOG_PATH = `${LOG_DIR}/daemon`;

/** QEMU's trace events for a command that it has read, and for a USB device that it has opened. */
export const COMMAND_READ = "handle_qmp_command";
export const DEVICE_OPENED = "usb_host_open_success";

/** The commands that start each daemon in the lab. */
export interface Contestants {
  ours: string;
  /** See floor-daemon.ts. */
  floor: string;
  peer?: string;
}

export interface BenchConfig {
  vms: { name: string; type: "qemu"; socket: string }[];
  usbPassthrough: { targetVm: string; allow: { bus: number; port: number }[] }[];
  general: object;
}

const tracePath = (name: string): string => `${LOG_DIR}/${name}.trace`;

/** Gives each VM the devices at and behind some root ports, in words that both daemons understand. */
export function writeConfig(lab: Lab, portsByVm: Record<string, number[]>): Promise<void> {
  const config: BenchConfig = {
    vms: Object.keys(portsByVm).map((name) => ({ name, type: "qemu", socket: vmSocket(name) })),
    usbPassthrough: Object.entries(portsByVm).map(([targetVm, ports]) => ({
      targetVm,
      allow: ports.map((port) => ({ bus: 1, port })),
    })),
    general: { api: { transports: ["unix"] } },
  };
  return lab.writeFile(CONFIG_PATH, JSON.stringify(config));
}

export async function startTracedVm(lab: Lab, name: string, events: string[]): Promise<Vm> {
  await lab.writeFile(tracePath(name), "");
  const traces = events.flatMap((event) => ["-trace", `enable=${event},file=${tracePath(name)}`]);
  return lab.startVm(name, { args: ["-msg", "timestamp=on", ...traces] });
}

/** When QEMU traced the lines that contain `text`, in milliseconds since the epoch. */
export async function traceTimes(lab: Lab, vm: Vm, text: string): Promise<number[]> {
  const lines = (await lab.readFile(tracePath(vm.name))).split("\n");
  return lines.filter((line) => line.includes(text)).map((line) => Number(line.match(/@([\d.]+):/)?.[1]) * 1000);
}

export interface Launched {
  process: LabProcess;
  /** In milliseconds since the epoch. */
  startedAt: number;
}

/** The log goes to a file, so that reading it takes no CPU from the daemon. */
export async function launch(lab: Lab, command: string): Promise<Launched> {
  const process = await lab.spawn(`
    mkdir -p /var/lib/vhotplug ${LOG_DIR}
    export PYTHONPYCACHEPREFIX=/var/cache/python
    date +%s.%N
    exec ${command} -c ${CONFIG_PATH} -a > ${LOG_PATH} 2>&1`);
  const startedAt = Number(await waitFor("the daemon to start", () => process.output.stdout)) * 1000;
  return { process, startedAt };
}

export async function assertRunning(lab: Lab, { process }: Launched): Promise<void> {
  if (!process.running()) throw new Error(`The daemon exited:\n${await lab.readFile(LOG_PATH)}`);
}

export async function launchUntilReady(lab: Lab, command: string): Promise<Launched> {
  const daemon = await launch(lab, command);
  await waitFor("the daemon to be ready", async () => {
    await assertRunning(lab, daemon);
    return (await lab.attribute(LOG_PATH))?.includes("Waiting for new devices");
  });
  return daemon;
}

/** Ends the daemon, and removes all that it would remember. */
export async function forget(lab: Lab, { process }: Launched): Promise<void> {
  await process.kill();
  await lab.run(["rm", "-rf", "/var/lib/vhotplug", "/run/vhotplug", LOG_PATH]);
}

/** Takes `rounds` samples of each daemon in turns, so that a change in the machine's load affects all alike. */
export async function inTurns(
  contestants: Partial<Contestants>,
  rounds: number,
  time: (command: string) => Promise<number>,
): Promise<Samples> {
  const samples: Samples = { ours: [] };
  for (let round = 0; round < rounds; round++) {
    for (const name of ["ours", "floor", "peer"] as const) {
      const command = contestants[name];
      if (command) samples[name] = [...(samples[name] ?? []), await time(command)];
    }
  }
  return samples;
}
