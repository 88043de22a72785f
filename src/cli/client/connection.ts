// How a command reaches the daemon, and stays connected to it.

import { existsSync, statSync } from "node:fs";
import { createConnection, type NetConnectOpts, type Socket } from "node:net";
import type { Duplex } from "node:stream";
import { HOST_CID } from "../../api/access/access.ts";
import type { ActionName, ApiEvent, Fields, OkReply, Reply } from "../../api/protocol/messages.ts";
import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import { LineSplitter } from "../../common/lines.ts";
import { parseJson } from "../../common/text.ts";
import { DEFAULT_SOCKET } from "../../model/config.ts";
import { note } from "../output.ts";
import type { Values } from "../parser/syntax.ts";

export const DEFAULT_HOST = "127.0.0.1";
export const DEFAULT_PORT = 2000;
const CONNECT_TIMEOUT_MS = 10_000;
const RETRY_MS = 250;
const MAX_REPLY_BYTES = 16 * 1024 * 1024;

/** The daemon is not there or went away, so a later try may work. */
export class Unreachable extends Error {}

/** The client's end of the API. Replies come in the order of the requests, with events between them. */
export class Connection {
  /** Resolves when either side has ended the connection. */
  readonly closed: Promise<void>;
  /** Set it before requesting `enable_notifications`: pending prompts follow that reply at once. */
  onEvent?: (event: ApiEvent) => void;
  private readonly waiters: { resolve(reply: Reply): void; reject(error: Error): void }[] = [];
  private ending: Error | null = null;

  constructor(
    private readonly stream: Duplex,
    private readonly token: string | undefined,
    private readonly debug: (message: string) => void,
  ) {
    const splitter = new LineSplitter(MAX_REPLY_BYTES);
    stream.on("data", (chunk: Buffer) => {
      for (const line of splitter.push(chunk)) this.receive(line);
    });
    stream.on("end", () => this.close()).on("error", () => this.close());
    this.closed = new Promise((resolve) => stream.on("close", resolve));
    void this.closed.then(() => this.close());
  }

  /** Rejects with the daemon's `Failure`, or with `Unreachable` when the connection ends first. */
  async request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    if (this.ending) throw this.ending;
    this.debug(`Sending: ${JSON.stringify({ action, ...fields })}`);
    this.stream.write(`${JSON.stringify({ action, token: this.token, ...fields })}\n`);
    const reply = await new Promise<Reply>((resolve, reject) => this.waiters.push({ resolve, reject }));
    if (reply.result === "ok") return reply as OkReply<A>;
    const { result: _, code, error, ...details } = reply;
    throw new Failure(code, error, details);
  }

  close(reason: Error = new Unreachable("The daemon closed the connection")): void {
    this.ending ??= reason;
    for (const waiter of this.waiters.splice(0)) waiter.reject(this.ending);
    this.stream.destroy();
  }

  private receive(line: string | null): void {
    this.debug(`Received: ${line}`);
    const parsed = parseJson(line ?? "");
    const message = parsed instanceof Object ? parsed : {};
    if ("event" in message) this.onEvent?.(message as ApiEvent);
    else if ("result" in message) this.waiters.shift()?.resolve(message as Reply);
    else this.close(new Failure("unsupported", "the program at that address is not vhotplug"));
  }
}

/** Follows the global flags. Rejects with `Unreachable`. */
export async function connect(values: Values): Promise<Connection> {
  const debug = (message: string): void => void (values.debug && note("DEBUG", message));
  const token = await tokenOf(values);
  const transport = values.transport ?? (await guessTransport(values));
  const [address, open] = addressOf(transport, values);
  debug(`Connecting to ${address}`);
  try {
    return new Connection(await open(), token, debug);
  } catch (error) {
    throw new Unreachable(`Failed to connect to ${address}: ${explain(error, transport)}`);
  }
}

async function tokenOf({ "token-file": path }: Values): Promise<string | undefined> {
  if (path === undefined) return process.env.VHOTPLUG_TOKEN?.trim() || undefined;
  return (await import("../../api/access/token.ts")).readTokenFile(path, { allowPipe: true });
}

/** The daemon may itself run in a VM, so a local socket is preferred to vsock even in a guest. */
async function guessTransport({ path }: Values): Promise<string> {
  if (path !== undefined || mayExist(DEFAULT_SOCKET) || !existsSync("/dev/vsock")) return "unix";
  const { localCid } = await import("../../linux/sockets/vsock.ts");
  return (localCid() ?? HOST_CID) > HOST_CID ? "vsock" : "unix";
}

function mayExist(path: string): boolean {
  try {
    return statSync(path).isSocket();
  } catch (error) {
    return errnoOf(error) === "EACCES";
  }
}

function addressOf(transport: string, values: Values): [description: string, open: () => Promise<Socket>] {
  const { path = DEFAULT_SOCKET, host = DEFAULT_HOST } = values;
  const [port, cid] = [Number(values["net-port"] ?? DEFAULT_PORT), Number(values.cid ?? HOST_CID)];
  if (transport === "unix") return [path, () => openSocket({ path })];
  if (transport === "tcp") return [`${host} port ${port}`, () => openSocket({ host, port, noDelay: true })];
  const open = async (): Promise<Socket> => {
    const { connectVsock, streamOf } = await import("../../linux/sockets/vsock.ts");
    return streamOf(await connectVsock(cid, port, CONNECT_TIMEOUT_MS, { privileged: true }));
  };
  return [`vsock CID ${cid} port ${port}`, open];
}

function openSocket(options: NetConnectOpts): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = createConnection(options, () => resolve(socket.setTimeout(0))).on("error", reject);
    if ("port" in options) socket.setTimeout(CONNECT_TIMEOUT_MS, () => socket.destroy(new Error("no answer")));
  });
}

function explain(error: unknown, transport: string): string {
  switch (errnoOf(error)) {
    case "ENOENT":
    case "ECONNREFUSED":
    case "ECONNRESET":
      return transport === "unix"
        ? 'nothing listens there. Start vhotplug. If its config lists general.api.transports, add "unix"'
        : `nothing listens there. Start vhotplug, with "${transport}" in general.api.transports`;
    case "EACCES":
      return (
        "permission denied. Run as root, or join the vhotplug group (general.api.unixSocketGroup). To let the user at this " +
        `machine's screen answer prompts, add "grants: {seat: [prompt]}" to general.api`
      );
    case "EAFNOSUPPORT":
    case "ENODEV":
      return `this machine has no such ${transport} address. Choose another transport with -t`;
    default:
      return messageOf(error);
  }
}

/** Repeats `attempt` for as long as the daemon is away, and says so once for each cause. */
export async function whileUnreachable<T>(attempt: () => Promise<T>): Promise<T> {
  for (let lastCause = ""; ; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      if (error.message !== lastCause) note("WARNING", `${error.message}. Trying again until it works`);
      lastCause = error.message;
    }
  }
}

/**
 * Calls `subscribe` on a connection, and on a new one whenever that ends. Resolves on `stop`, and rejects when the
 * daemon refuses.
 */
export function stayConnected(
  values: Values,
  subscribe: (connection: Connection) => Promise<unknown>,
  stop: AbortSignal,
): Promise<void> {
  return whileUnreachable(async () => {
    if (stop.aborted) return;
    const connection = await connect(values);
    const close = (): void => connection.close();
    stop.addEventListener("abort", close);
    try {
      if (!stop.aborted) await subscribe(connection).then(() => connection.closed);
    } catch (error) {
      if (!stop.aborted) throw error;
    } finally {
      stop.removeEventListener("abort", close);
      close();
    }
    if (!stop.aborted) throw new Unreachable("The daemon closed the connection");
  });
}
