import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { createInterface } from "node:readline";
import { type Json, LineConnection } from "../lines.ts";
import { type Command, type ExecResult, stdoutOrThrow } from "../shell.ts";
import { withTimeout } from "../wait.ts";
import type { Operation } from "./server.ts";

export interface ExecOptions {
  input?: string;
  timeoutMs?: number;
  /** Runs the command as this user, such as `nobody`. */
  user?: string;
}

export interface LabProcess {
  pid: number;
  /** What it has printed so far. */
  output: { stdout: string; stderr: string };
  exited: Promise<ExecResult>;
  running(): boolean;
  signal(signal: NodeJS.Signals): Promise<void>;
  /** Kills its whole process group, and waits for it. */
  kill(): Promise<void>;
}

/** A Unix socket's path, or a TCP address. */
export type SocketAddress = string | { port: number; host?: string };

interface Stream {
  data(text: string, stream: "stdout" | "stderr"): void;
  end(code: number): void;
}

/** Commands, files and sockets inside the lab. */
export class Agent {
  #socket?: Socket;
  #replies = new Map<string, (reply: Json) => void>();
  #streams = new Map<string, Stream>();

  /** The port serves one client at a time. */
  async attach(path: string, timeoutMs?: number): Promise<void> {
    const socket = connect(path);
    await once(socket, "connect");
    this.#socket = socket;
    createInterface(socket)
      .on("line", (line) => this.#dispatch(line))
      .on("error", () => {});
    socket.on("close", () => this.#socket === socket && this.#disconnect());
    // Ends any half line that an earlier client left behind.
    socket.write("\n");
    await this.#call("now", [], { timeoutMs });
  }

  detach(): void {
    this.#disconnect();
  }

  /** Starts a background process. A string is run by `sh -e`. */
  async spawn(command: Command, options: ExecOptions = {}): Promise<LabProcess> {
    const argv = typeof command === "string" ? ["sh", "-ec", command] : command;
    const asUser = options.user ? ["setpriv", `--reuid=${options.user}`, "--regid=nogroup", "--init-groups"] : [];
    const output = { stdout: "", stderr: "" };
    let running = true;
    const stream: Stream = {
      data(text, name) {
        output[name] += text;
      },
      end() {},
    };
    const exited = new Promise<ExecResult>((resolve) => {
      stream.end = (code) => {
        running = false;
        resolve({ code, ...output });
      };
    });
    const args = [[...asUser, ...argv], options.input ?? ""];
    const pid: number = await this.#call("spawn", args, { stream });
    return {
      pid,
      output,
      exited,
      running: () => running,
      signal: (signal) => this.signal(pid, signal),
      kill: async () => {
        // It may end by itself before the signal arrives.
        if (running) await this.signal(-pid, "SIGKILL").catch(() => {});
        await withTimeout(`process ${pid} to die`, exited);
      },
    };
  }

  /** Runs a command to its end, whatever its exit code. */
  async exec(command: Command, options: ExecOptions = {}): Promise<ExecResult> {
    const child = await this.spawn(command, options);
    try {
      return await withTimeout(`${command}`, child.exited, options.timeoutMs);
    } catch (error) {
      await child.signal("SIGKILL").catch(() => {});
      const { stdout, stderr } = child.output;
      throw new Error(`${(error as Error).message}\n${stdout}${stderr}`);
    }
  }

  /** Runs a command that must succeed, and gives its output without the last newline. */
  async run(command: Command, options?: ExecOptions): Promise<string> {
    return stdoutOrThrow(command, await this.exec(command, options));
  }

  async signal(pid: number, signal: NodeJS.Signals): Promise<void> {
    await this.#call("kill", [pid, signal]);
  }

  async readFile(path: string): Promise<string> {
    return Buffer.from(await this.#call("read", [path]), "base64").toString();
  }

  /** Makes the file's folder too. */
  async writeFile(path: string, data: string | Buffer, mode?: number) {
    await this.#call("write", [path, Buffer.from(data).toString("base64"), mode]);
  }

  /** A sysfs attribute without its newline, or undefined if it cannot be read. */
  attribute(path: string): Promise<string | undefined> {
    return this.readFile(path).then(
      (text) => text.trimEnd(),
      () => undefined,
    );
  }

  exists(path: string): Promise<boolean> {
    return this.#call("exists", [path]);
  }

  /** The names in a folder; none if it does not exist. */
  list(path: string): Promise<string[]> {
    return this.#call("list", [path]).catch(() => []);
  }

  /** The last part of where a link such as a device's `driver` leads, if it exists. */
  linkName(path: string): Promise<string | undefined> {
    return this.#call("realpath", [path]).then(
      (target: string) => target.split("/").pop(),
      () => undefined,
    );
  }

  /** What a process has open, as the links in /proc name it; nothing if it has ended. */
  openFiles(pid: number | string): Promise<string[]> {
    return this.#call("links", [`/proc/${pid}/fd`]).catch(() => []);
  }

  /** The text of a link, if it exists. */
  readLink(path: string): Promise<string | undefined> {
    return this.#call("readlink", [path]).catch(() => undefined);
  }

  async rename(from: string, to: string): Promise<void> {
    await this.#call("rename", [from, to]);
  }

  /** The lab's clock, in milliseconds. */
  now(): Promise<number> {
    return this.#call("now", []);
  }

  async connect(address: SocketAddress): Promise<LineConnection> {
    const id = newId();
    // A failure here shows as the connection's end.
    const tell = (op: Operation, ...args: string[]) =>
      void this.#socket?.write(`${JSON.stringify({ op, args: [id, ...args] })}\n`);
    const connection = new LineConnection({
      write: (text) => tell("send", text),
      close: () => tell("close"),
    });
    const stream: Stream = {
      data: (text) => connection.received(text),
      end: () => connection.ended(),
    };
    const target = typeof address === "string" ? { path: address } : { host: "127.0.0.1", ...address };
    await this.#call("connect", [target], { id, stream });
    return connection;
  }

  /** Closes every connection that `connect` made. */
  async closeConnections(): Promise<void> {
    const ids = [...this.#streams.keys()];
    await Promise.all(ids.map((id) => this.#call("close", [id])));
  }

  async #call(
    op: Operation,
    args: unknown[],
    options: { id?: string; stream?: Stream; timeoutMs?: number } = {},
  ): Promise<Json> {
    if (!this.#socket) throw new Error("The lab is not running");
    const { id = newId(), stream, timeoutMs } = options;
    if (stream) this.#streams.set(id, stream);
    const replied = new Promise<Json>((done) => this.#replies.set(id, done));
    this.#socket.write(`${JSON.stringify({ id, op, args })}\n`);
    const reply = await withTimeout(`the lab's agent (${op})`, replied, timeoutMs);
    if (!reply.error) return reply.result;
    this.#streams.delete(id);
    throw new Error(`In the lab: ${reply.error}`);
  }

  #dispatch(line: string): void {
    let message: Json;
    try {
      message = JSON.parse(line);
    } catch {
      return; // The rest of a line that was meant for an earlier client.
    }
    const { id } = message;
    if ("stream" in message) {
      this.#streams.get(id)?.data(message.text, message.stream);
    } else if ("end" in message) {
      this.#streams.get(id)?.end(message.end);
      this.#streams.delete(id);
    } else {
      this.#replies.get(id)?.(message);
      this.#replies.delete(id);
    }
  }

  #disconnect(): void {
    this.#socket?.destroy();
    this.#socket = undefined;
    for (const reply of this.#replies.values()) reply({ error: "it stopped" });
    for (const stream of this.#streams.values()) stream.end(137);
    this.#replies.clear();
    this.#streams.clear();
  }
}

function newId(): string {
  return randomBytes(6).toString("hex");
}
