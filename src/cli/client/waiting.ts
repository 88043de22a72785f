// The commands that wait for a device: `wait`, and `usb run`. Both outlast a restart of the daemon.
import { spawn } from "node:child_process";
import { constants } from "node:os";
import { isatty } from "node:tty";
import type { DeviceStatus, UsbDetails } from "../../api/protocol/messages.ts";
import { asFailure, errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { noVmNamed, printable } from "../../common/text.ts";
import { withTimeout } from "../../common/wait.ts";
import type { DeviceKind } from "../../model/device.ts";
import { note, printJson } from "../output.ts";
import type { Values } from "../parser/syntax.ts";
import { type Connection, stayConnected } from "./connection.ts";

const GIVE_BACK_MS = 30_000;
/** Reads a process id, and ends that process when its input ends, as it does even if this program gets SIGKILL. */
const GUARD = 'trap "" HUP INT TERM; read -r pid || exit; read -r _; kill "$pid"';

/** Something to come, and why it has not come yet. */
class Awaited<T> {
  reason = "the daemon does not answer";
  resolve!: (value: T) => void;
  reject!: (error: unknown) => void;
  private readonly promise = new Promise<T>((resolve, reject) => Object.assign(this, { resolve, reject }));

  within(seconds: string | undefined): Promise<T> {
    const late = (): Failure => new Failure("timeout", `gave up after ${seconds} s: ${this.reason}`);
    return seconds === undefined ? this.promise : withTimeout(this.promise, Number(seconds) * 1000, late);
  }
}

export async function wait(kind: DeviceKind, values: Values): Promise<void> {
  const { operand: name, vm, timeout } = values;
  const attached = new Awaited<DeviceStatus>();
  const check = async (connection: Connection): Promise<void> => {
    const status = await connection.request("status", { device: name });
    const vms = status.vms.map((one) => one.name);
    if (vm !== undefined && !vms.includes(vm)) attached.reject(new Failure("unknown_vm", noVmNamed(vm, vms)));
    const devices = status.devices.filter((device) => device.kind === kind);
    const found = devices.find((device) => device.state === "attached" && device.vm === (vm ?? device.vm));
    if (found) attached.resolve(found);
    const states = devices.map(
      (one) => `${one.sys_name} is ${one.state}${one.vm ? ` (${one.vm})` : ""}: ${one.reason}`,
    );
    attached.reason = states.join("; ") || `no connected device is called ${name}`;
  };
  const subscribe = async (connection: Connection): Promise<void> => {
    // A lost connection is made again, and then checked.
    connection.onEvent = (event) => void ("device" in event && check(connection).catch(() => {}));
    await connection.request("enable_notifications", { all: true });
    await check(connection);
  };
  const stop = new AbortController();
  stayConnected(values, subscribe, stop.signal).catch(attached.reject);
  const device = await attached.within(timeout).finally(() => stop.abort());
  if (values.json) printJson({ result: "ok", device });
  else note("INFO", `${device.name} at ${device.sys_name} is attached to ${device.vm}`);
}

/** Resolves to the command's exit code. */
export async function run(values: Values, command: string[]): Promise<number> {
  const { operand: device, tag, vm, job = command[0]?.slice(-64), timeout } = values;
  if (vm === undefined) throw new Error("You must specify --vm");
  if (!device === !tag) throw new Error("You must specify either --tag or a device");
  const attached = new Awaited<UsbDetails>();
  const [lost, stop] = [new AbortController(), new AbortController()];
  lost.signal.onabort = () => attached.reject(lost.signal.reason);
  let reservation = "";
  let latest: Connection | undefined;
  const subscribe = async (connection: Connection): Promise<void> => {
    latest = connection;
    connection.onEvent = (event) => {
      if (event.event !== "reservation") return;
      // The reply that has the key may come later.
      ({ reservation, reason: attached.reason } = event);
      if (event.state === "waiting") note("INFO", `Waiting: ${event.reason}`);
      if (event.state === "attached") attached.resolve(event.usb_device as UsbDetails);
      if (event.state === "ended") lost.abort(new Failure("superseded", `the reservation has ended: ${event.reason}`));
    };
    if (reservation) await connection.request("reservation_keep", { reservation });
    else ({ reservation } = await connection.request("usb_reserve", { device, tag, vm, job }));
  };
  stayConnected(values, subscribe, stop.signal).catch((error: unknown) => lost.abort(error));
  try {
    const got = await attached.within(timeout);
    note("INFO", `Reserved ${got.vid}:${got.pid} at ${got.sys_name} for ${vm}`);
    const code = await execute(command, environmentFor(got, vm, reservation), lost.signal);
    lost.signal.throwIfAborted();
    const late = (): Error => new Error("the daemon does not answer");
    await withTimeout((latest as Connection).request("reservation_end", { reservation }), GIVE_BACK_MS, late).catch(
      (error: unknown) => note("WARNING", `The device may still be in ${vm}: ${asFailure(error).message}`),
    );
    return code;
  } finally {
    stop.abort();
  }
}

function environmentFor(device: UsbDetails, vm: string, reservation: string): NodeJS.ProcessEnv {
  const [, HUB, PORT] = /^(.*)[-.](\d+)$/.exec(device.sys_name) ?? [];
  const { socket, sys_name: SYS_NAME, vid: VENDOR_ID, pid: PRODUCT_ID, serial: SERIAL } = device;
  const facts = { SOCKET: socket ?? SYS_NAME, SYS_NAME, HUB, PORT, VENDOR_ID, PRODUCT_ID, SERIAL };
  const entries = Object.entries({ ...facts, VM: vm, RESERVATION: reservation });
  return {
    ...process.env,
    ...Object.fromEntries(entries.map(([name, text]) => [`VHOTPLUG_${name}`, printable(text ?? "")])),
  };
}

/** Resolves to the exit code that a shell would give. The command is told to end when it loses its device. */
async function execute([program = "", ...args]: string[], env: NodeJS.ProcessEnv, lost: AbortSignal): Promise<number> {
  lost.throwIfAborted();
  const signals = ["SIGHUP", "SIGINT", "SIGTERM"] as const;
  // A terminal sends its Ctrl-C to the command too.
  const forward = (signal: NodeJS.Signals): void => void ((signal !== "SIGINT" || !isatty(0)) && child.kill(signal));
  for (const signal of signals) process.on(signal, forward);
  const guard = spawn("/bin/sh", ["-c", GUARD], { stdio: ["pipe", "ignore", "ignore"] });
  guard.on("error", (error) => note("WARNING", `${program} would outlive a kill of vhotplugcli: ${error.message}`));
  const child = spawn(program, args, { stdio: "inherit", env });
  if (child.pid) guard.stdin.on("error", () => {}).write(`${child.pid}\n`);
  lost.addEventListener("abort", () => child.kill());
  const code = await new Promise<number>((resolve) => {
    child.on("exit", (status, signal) => resolve(status ?? 128 + constants.signals[signal as NodeJS.Signals]));
    child.on("error", (error) => {
      note("ERROR", errnoOf(error) === "ENOENT" ? `${program}: command not found` : messageOf(error));
      // Otherwise it could not be signalled, and still runs.
      if (!child.pid) resolve(errnoOf(error) === "ENOENT" ? 127 : 126);
    });
  });
  for (const signal of signals) process.off(signal, forward);
  guard.kill("SIGKILL");
  return code;
}
