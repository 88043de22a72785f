// How `vhotplug reload` learns the outcome, which a signal cannot tell. It needs neither the API nor a readable config.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { peerCredentials } from "../linux/peer.ts";

type ReloadOutcome = { warnings: string[] } | { error: string };

/** An abstract socket, which needs no file and ends with its process. Anybody can connect, so both ends check. */
const addressOf = (pid: number): string => `\0vhotplug/reload/${pid}`;

/** Each connection from root or the daemon's own user is one request. Nothing is read from it. */
export function listenForReloads(reload: () => Promise<string[]>, log: Log): { close(): void } {
  const answer = async (socket: Socket): Promise<ReloadOutcome> => {
    const { uid } = peerCredentials(socket);
    if (uid !== 0 && uid !== process.geteuid?.()) return { error: "only root can reload the daemon in this way" };
    return { warnings: await reload() };
  };
  const server = createServer({ pauseOnConnect: true }, async (socket) => {
    socket.on("error", () => {});
    const outcome = await answer(socket).catch((error: unknown) => ({ error: messageOf(error) }));
    socket.end(JSON.stringify(outcome), () => socket.destroy());
  });
  server.on("error", (error) => log.warn(`"vhotplug reload" will not learn how a reload went: ${error.message}`));
  return server.listen({ path: addressOf(process.pid) });
}

/** Null when that process does not listen for reloads. */
export async function askToReload(pid: number): Promise<ReloadOutcome | null> {
  const socket = connect({ path: addressOf(pid) }).setEncoding("utf8");
  try {
    const isConnected = await once(socket, "connect").then(Boolean, () => false);
    if (!isConnected || peerCredentials(socket).pid !== pid) return null;
    return await socket.toArray().then((chunks) => JSON.parse(chunks.join("")) as ReloadOutcome);
  } catch {
    throw new Failure("host_error", `the daemon (pid ${pid}) ended during the reload`);
  } finally {
    socket.destroy();
  }
}
