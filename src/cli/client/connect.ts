import { existsSync, statSync } from "node:fs";
import { createConnection, type NetConnectOpts, type Socket } from "node:net";
import { HOST_CID } from "../../api/access/access.ts";
import { errnoOf, messageOf } from "../../common/failure.ts";
import { note } from "../output.ts";
import type { Values } from "../parser/syntax.ts";
import { Connection, Unreachable } from "./connection.ts";

export const DEFAULT_SOCKET = "/var/lib/vhotplug/vhotplug.sock";
export const DEFAULT_HOST = "127.0.0.1";
export const DEFAULT_PORT = 2000;
const CONNECT_TIMEOUT_MS = 10_000;
const RETRY_MS = 250;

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
  const { localCid } = await import("../../linux/vsock.ts");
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
    const { connectVsock, streamOf } = await import("../../linux/vsock.ts");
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
      return `nothing listens there. Start vhotplug, with "${transport}" in general.api.transports`;
    case "EACCES":
      return (
        "permission denied. Run as root, or join the group in general.api.unixSocketGroup. To let the user at this " +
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
