// Runs inside the lab, and serves JSON lines on a virtio-serial port.
// Each request that has an id is answered with { id, result } or { id, error }. A process or a socket
// then goes on to send { id, stream, text }, and last { id, end }.
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { connect, type NetConnectOpts, type Socket } from "node:net";
import { constants } from "node:os";
import { dirname } from "node:path";
import type { Readable } from "node:stream";
import { StringDecoder } from "node:string_decoder";

const port = fs.openSync("/dev/virtio-ports/agent", "r+");
const sockets = new Map<string, Socket>();

function send(message: object): void {
  // Blocks while nobody is connected, when there is nothing else to do anyway.
  fs.writeFileSync(port, `${JSON.stringify(message)}\n`);
}

function relay(id: string, stream: string, source: Readable): void {
  source.setEncoding("utf8").on("data", (text) => send({ id, stream, text }));
}

/** Where the links in a folder lead, without those that go while it is read. */
function readLinks(folder: string): string[] {
  return fs.readdirSync(folder).flatMap((name) => {
    try {
      return fs.readlinkSync(`${folder}/${name}`);
    } catch {
      return [];
    }
  });
}

const operations = {
  now: () => Date.now(),
  links: (_: string, path: string) => readLinks(path),
  readlink: (_: string, path: string) => fs.readlinkSync(path),
  rename: (_: string, from: string, to: string) => fs.renameSync(from, to),
  read: (_: string, path: string) => fs.readFileSync(path, "base64"),
  list: (_: string, path: string) => fs.readdirSync(path),
  exists: (_: string, path: string) => fs.existsSync(path),
  realpath: (_: string, path: string) => fs.realpathSync.native(path),
  kill: (_: string, pid: number, signal: string) => process.kill(pid, signal),
  write(_: string, path: string, base64: string, mode?: number) {
    fs.mkdirSync(dirname(path), { recursive: true });
    fs.writeFileSync(path, base64, { encoding: "base64", mode: mode ?? 0o644 });
  },
  async spawn(id: string, [program = "", ...args]: string[], input: string) {
    const child = spawn(program, args, { detached: true });
    await once(child, "spawn");
    child.stdin.on("error", () => {}).end(input);
    relay(id, "stdout", child.stdout);
    relay(id, "stderr", child.stderr);
    child.on("close", (code, signal) => send({ id, end: signal ? 128 + constants.signals[signal] : code }));
    return child.pid;
  },
  async connect(id: string, target: NetConnectOpts) {
    const socket = connect(target);
    await once(socket, "connect");
    sockets.set(id, socket);
    relay(id, "data", socket);
    socket.on("error", () => {});
    socket.on("close", () => {
      sockets.delete(id);
      send({ id, end: 0 });
    });
  },
  send: (_: string, to: string, text: string) => sockets.get(to)?.write(text),
  close: (_: string, which: string) => void sockets.get(which)?.destroy(),
};

export type Operation = keyof typeof operations;

async function serve(line: string): Promise<void> {
  let id = "";
  try {
    const request: { id?: string; op: Operation; args: [] } = JSON.parse(line);
    id = request.id ?? "";
    const operation: (id: string, ...args: never[]) => unknown = operations[request.op];
    const result = await operation(id, ...request.args);
    if (id) send({ id, result });
  } catch (error) {
    if (id) send({ id, error: String(error) });
  }
}

const buffer = Buffer.alloc(65536);
const decoder = new StringDecoder();
let partial = "";

function readRequests(): void {
  fs.read(port, buffer, 0, buffer.length, null, (error, size) => {
    // The port reads as empty between one client and the next.
    if (error || size === 0) return void setTimeout(readRequests, 100);
    const text = partial + decoder.write(buffer.subarray(0, size));
    const lines = text.split("\n");
    partial = lines.pop() ?? "";
    for (const line of lines) if (line) void serve(line);
    readRequests();
  });
}

readRequests();
