import type { Socket } from "node:net";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { ApiConfig } from "../model/config.ts";
import { type Peer, type Transport, transportsOf } from "./access.ts";
import type { ApiContext } from "./call.ts";
import type { Client, Session, SessionSource } from "./client.ts";
import { Connections } from "./connections.ts";
import { EventHub } from "./events.ts";
import type { Listener, ListenerContext } from "./listener.ts";
import { listenForGuests, listenTcp } from "./network-listeners.ts";
import { ApiSession, type SessionContext } from "./session.ts";
import { readTokenFile } from "./token-file.ts";
import { listenUnix } from "./unix-listener.ts";

interface TransportKind {
  /** A listener is opened anew when this changes. */
  address(api: ApiConfig): string;
  listen(api: ApiConfig, context: ListenerContext): Promise<Listener | null>;
}

const TRANSPORTS: Record<Transport, TransportKind> = {
  unix: { address: (api) => api.unixSocket, listen: listenUnix },
  tcp: { address: (api) => `TCP ${api.host} port ${api.port}`, listen: listenTcp },
  vsock: { address: (api) => `vsock port ${api.port}`, listen: listenForGuests },
};

export class ApiServer implements SessionSource {
  private readonly context: SessionContext;
  private readonly connections: Connections;
  /** By address. */
  private readonly listeners = new Map<string, Listener>();
  private token: string | null = null;

  constructor(context: ApiContext) {
    const events = new EventHub(context.control);
    this.context = { ...context, events, token: () => this.token };
    this.connections = new Connections(this.context);
  }

  openSession(client: Client): Session {
    return new ApiSession(this.context, client);
  }

  /** Follows the current config. Connections stay open, with the permissions that it gives them. */
  async configure(): Promise<void> {
    const { api } = this.context.config().general;
    const wanted = new Map(transportsOf(api).map((name) => [TRANSPORTS[name].address(api), TRANSPORTS[name]]));
    for (const [address, listener] of this.listeners) {
      if (wanted.has(address)) continue;
      listener.close();
      this.listeners.delete(address);
    }
    // First, so that a file that cannot be read leaves no earlier token valid.
    this.token = null;
    if (wanted.size > 0) this.token = api.tokenFile === undefined ? (api.token ?? null) : readTokenFile(api.tokenFile);

    for (const [address, kind] of wanted) {
      const listener = this.listeners.get(address);
      if (listener) listener.configure?.(api);
      else await this.listen(address, kind, api);
    }
  }

  async close(): Promise<void> {
    for (const listener of this.listeners.values()) listener.close();
    this.listeners.clear();
    this.connections.close();
    this.context.events.close();
  }

  private async listen(address: string, kind: TransportKind, api: ApiConfig): Promise<void> {
    const { log } = this.context;
    const accept = (socket: Socket, peer: Peer): void => {
      socket.on("error", (error) => log.debug(`A connection on ${address} broke: ${error.message}`));
      this.connections.accept(socket, peer);
    };
    try {
      const listener = await kind.listen(api, { log, accept });
      if (listener) this.listeners.set(address, listener);
    } catch (error) {
      if (error instanceof Failure) throw error;
      if (errnoOf(error) !== "EADDRINUSE") {
        throw new Failure("host_error", `cannot listen on ${address}: ${messageOf(error)}`);
      }
      throw new Failure("in_use", `another program is already listening on ${address}; stop it or change general.api`);
    }
  }
}

export async function startApi(context: ApiContext): Promise<ApiServer> {
  const server = new ApiServer(context);
  try {
    await server.configure();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}
