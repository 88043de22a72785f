import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { realpathSync } from "node:fs";
import type { Socket } from "node:net";
import { dirname, join } from "node:path";
import { Failure, messageOf, orNull } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { within } from "../common/wait.ts";
import type { Watch } from "../linux/poll.ts";
import { startTimeOf, watchExit } from "../linux/process-exit.ts";
import { fdOf } from "../linux/sockets/fd-passing.ts";
import { type Journal, writeOrWarn } from "../state/journal.ts";
import { HANDSHAKE_MS } from "./protocol.ts";

/** For a relay to reset its device and let go. */
const STOP_MS = 3000;

/** One device on its way into one VM. */
export interface Stream {
  id: string;
  pairId: string;
  vm: string;
  label: string;
  /** Only on the device's machine. */
  deviceId?: string;
  /** Only on the VM's machine. */
  isStorage?: boolean;
}

type Relay = Stream & { pid: number; startTime: string | undefined };

export function randomHex(bytes: number): string {
  return randomBytes(bytes).toString("hex");
}

/** systemd ends every process of a unit when that restarts. A scope escapes this, and keeps the unit's sandbox. */
export function relayCommand(id: string): string[] {
  const relay = [process.execPath, join(dirname(realpathSync(process.argv[1] ?? "")), "lib/relay.cjs")];
  if (!process.env.INVOCATION_ID || process.getuid?.() !== 0) return relay;
  // With its default dependencies, a shutdown would end it before the guest has unmounted its disk.
  const properties = ["MemoryMax=256M", "DefaultDependencies=no"].map((property) => `--property=${property}`);
  return ["systemd-run", "--scope", "--quiet", "--collect", `--unit=vhotplug-stream-${id}`, ...properties, ...relay];
}

export interface RelayEnvironment {
  journal: Journal<Relay>;
  log: Log;
  command(id: string): string[];
}

/** The processes that carry streams, one for each. They outlive the daemon, and a stream lasts as long as its relay. */
export class Relays {
  private readonly running = new Map<string, { relay: Relay; watch: Watch; exited: Promise<true> }>();

  constructor(
    private readonly environment: RelayEnvironment,
    private readonly ended: (stream: Stream) => void,
  ) {
    for (const [id, relay] of environment.journal.entries()) {
      if (startTimeOf(relay.pid) === relay.startTime) this.watch(relay);
      else this.forget(id);
    }
  }

  all(): Relay[] {
    return [...this.running.values()].map(({ relay }) => relay);
  }

  /** Takes over `wire`, and a copy of `fd`: a USB device's node, or the VM's socket. Resolves once data can flow. */
  async start(stream: Stream, wire: Socket, fd: number, key: string): Promise<void> {
    const { journal, log, command } = this.environment;
    const [program = "", ...args] = [...command(stream.id), stream.deviceId ? "device" : "vm"];
    const { PATH, LD_LIBRARY_PATH, VHOTPLUG_LIBUSBREDIRHOST } = process.env;
    const env = { PATH, LD_LIBRARY_PATH, VHOTPLUG_LIBUSBREDIRHOST, UV_USE_IO_URING: "0" };
    try {
      const child = spawn(program, args, { stdio: ["pipe", "pipe", "pipe", fdOf(wire), fd], env, detached: true });
      wire.destroy();
      const { pid, stdin, stdout, stderr } = child;
      if (pid === undefined || !stdin || !stdout || !stderr) throw (await once(child, "error"))[0];
      let said = "";
      stderr.setEncoding("utf8").on("data", (text: string) => {
        said = (said + text).slice(-500);
      });
      const exited = once(child, "close").then(() => said.trim() || "its relay was ended");
      const relay = { ...stream, pid, startTime: startTimeOf(pid) };
      this.watch(relay);
      journal.set(stream.id, relay);
      // Only now, so that a relay which no later daemon would know of ends for want of its key.
      stdin.on("error", () => {}).end(key);
      const ready = once(stdout, "data").then(() => null);
      const problem = await within(Promise.race([ready, exited]), HANDSHAKE_MS + STOP_MS);
      if (problem !== null) throw new Error(problem ?? "it does not answer");
      void exited.then((why) => log.info(`The stream of ${stream.label} to ${stream.vm} has ended: ${why}`));
    } catch (error) {
      wire.destroy();
      await this.stop(stream.id);
      throw new Failure("vm_refused", `cannot start the stream: ${messageOf(error)}`);
    }
  }

  async stop(id: string): Promise<void> {
    for (const signal of ["SIGTERM", "SIGKILL"]) {
      const entry = this.running.get(id);
      if (!entry) return;
      orNull(() => process.kill(entry.relay.pid, signal));
      if (await within(entry.exited, STOP_MS)) return;
    }
    throw new Failure("vm_refused", "its relay does not end; unplug the device");
  }

  /** Ends every stream that none of these pairs allows. */
  async keepOnly(pairs: readonly { id: string; vms: string[] }[]): Promise<void> {
    const others = this.all().filter(
      ({ pairId, vm }) => !pairs.some(({ id, vms }) => id === pairId && vms.includes(vm)),
    );
    await Promise.allSettled(others.map(({ id }) => this.stop(id)));
  }

  /** The relays go on. */
  close(): void {
    for (const { watch } of this.running.values()) watch.close();
  }

  private watch(relay: Relay): void {
    let markExited: (exited: true) => void;
    const exited = new Promise<true>((resolve) => {
      markExited = resolve;
    });
    const watch = watchExit(relay.pid, () => {
      this.forget(relay.id);
      markExited(true);
      this.ended(relay);
    });
    this.running.set(relay.id, { relay, watch, exited });
  }

  private forget(id: string): void {
    this.running.delete(id);
    writeOrWarn(this.environment.log, () => this.environment.journal.delete(id));
  }
}
