import { note } from "../output.ts";
import { type Connect, type Connection, Unreachable } from "./connection.ts";

const RETRY_MS = 250;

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
  connect: Connect,
  subscribe: (connection: Connection) => Promise<unknown>,
  stop: AbortSignal,
): Promise<void> {
  return whileUnreachable(async () => {
    if (stop.aborted) return;
    const connection = await connect();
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
