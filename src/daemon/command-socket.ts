// How `vhotplug reload` and `release` reach the daemon. They need neither the API nor a readable config.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { peerCredentials } from "../linux/sockets/peer.ts";

export type DaemonCommand = "reload" | "release";

type Outcome = { warnings: string[] } | { error: string };

/** An abstract socket, which needs no file and ends with its process. Anybody can connect, so both ends check. */
const addressOf = (command: DaemonCommand, pid: number): string => `\0vhotplug/${command}/${pid}`;

/** Each connection from root or the daemon's own user is one request. Nothing is read from it. */
export function listenFor(command: DaemonCommand, perform: () => Promise<string[]>, log: Log): { close(): void } {
  const answer = async (socket: Socket): Promise<Outcome> => {
    const { uid } = peerCredentials(socket);
    if (uid !== 0 && uid !== process.geteuid?.()) return { error: `only root can run "vhotplug ${command}"` };
    return { warnings: await perform() };
  };
  const server = createServer({ pauseOnConnect: true }, async (socket) => {
    socket.on("error", () => {});
    const outcome = await answer(socket).catch((error: unknown) => ({ error: messageOf(error) }));
    socket.end(JSON.stringify(outcome), () => socket.destroy());
  });
  server.on("error", (error) => log.warn(`"vhotplug ${command}" will not work: ${error.message}`));
  return server.listen({ path: addressOf(command, process.pid) });
}

/** Null when that process does not listen for the command. */
export async function askDaemon(command: DaemonCommand, pid: number): Promise<Outcome | null> {
  const socket = connect({ path: addressOf(command, pid) }).setEncoding("utf8");
  try {
    const isConnected = await once(socket, "connect").then(Boolean, () => false);
    if (!isConnected || peerCredentials(socket).pid !== pid) return null;
    return await socket.toArray().then((chunks) => JSON.parse(chunks.join("")) as Outcome);
  } catch {
    throw new Failure("host_error", `the daemon (pid ${pid}) ended during the ${command}`);
  } finally {
    socket.destroy();
  }
}
