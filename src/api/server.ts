import type { Socket } from "node:net";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { ApiConfig } from "../model/config.ts";
import { isAdmitted, type Peer, type SocketAccess, type Transport, transportsOf } from "./access/access.ts";
import type { Client } from "./access/client.ts";
import { readTokenFile } from "./access/token.ts";
import type { ApiContext } from "./actions/call.ts";
import { EventHub } from "./events.ts";
import { History } from "./history.ts";
import { Connections } from "./transport/connections.ts";
import { type Listener, type ListenerContext, listenForGuests, listenTcp, listenUnix } from "./transport/listeners.ts";
import { ApiSession, type SessionContext } from "./transport/session.ts";

/** Resolves to null when this machine lacks the transport. */
type Listen = (api: ApiConfig, context: ListenerContext) => Promise<Listener | null>;

interface PreparedApi {
  warnings: string[];
  /** Call it as soon as `ApiContext.config` gives the new config. It cannot fail. */
  commit(): void;
}

export class ApiServer {
  readonly events: EventHub;
  private readonly context: SessionContext;
  private readonly connections: Connections;
  /** By address. */
  private readonly listeners = new Map<string, Listener>();
  private readonly socketAccess = new Map<string, SocketAccess>();
  /** Null until the first commit. */
  private settings: ApiConfig | null = null;
  private token: string | null = null;
  private problem: string | null = null;
  /** Clients of a new address wait here, so that the old config is never applied to them. */
  private early: { socket: Socket; peer: Peer; address: string }[] = [];

  constructor(context: ApiContext) {
    this.events = new EventHub(context.control);
    const { events } = this;
    const history = new History(context.control, context.historyPath, context.log, (entry) =>
      events.publishEntry(entry),
    );
    this.context = { ...context, events, history, token: () => this.token, configProblem: () => this.problem };
    this.connections = new Connections(this.context);
  }

  openSession(client: Client): ApiSession {
    return new ApiSession(this.context, client);
  }

  /** Why the config file is refused, while the last accepted one is in force. */
  configProblem(): string | null {
    return this.problem;
  }

  setConfigProblem(problem: string | null): void {
    if (problem === this.problem) return;
    this.problem = problem;
    this.events.publish({ type: "settings" });
  }

  /** A token that has left its file is revoked, even if the reload that follows is refused. */
  rereadToken(): void {
    try {
      if (this.settings) this.token = tokenOf(this.settings);
    } catch (error) {
      this.token = null;
      this.context.log.warn(`No token is valid for now: ${messageOf(error)}`);
    }
  }

  /** Takes every step towards new settings that can fail. If one does, the earlier settings stay in force. */
  async prepare(api: ApiConfig): Promise<PreparedApi> {
    const token = tokenOf(api);
    try {
      await this.listenAs(api);
    } catch (error) {
      await this.rollBack();
      throw error;
    }
    const missing = [...addressesOf(api).keys()].filter((address) => !this.listeners.has(address));
    return {
      warnings: missing.map((address) => `The API is not available on ${address}; the daemon's log has the cause`),
      commit: () => this.commit(api, token),
    };
  }

  async close(): Promise<void> {
    for (const listener of this.listeners.values()) listener.close();
    this.listeners.clear();
    for (const { socket } of this.early.splice(0)) socket.destroy();
    this.connections.close();
    this.events.close();
    this.context.history.close();
  }

  private commit(api: ApiConfig, token: string | null): void {
    this.settings = api;
    this.token = token;
    const addresses = addressesOf(api);
    this.connections.revoke((peer, address) => !addresses.has(address) || !isAdmitted(peer, api));
    for (const { socket, peer, address } of this.early.splice(0)) this.connections.accept(socket, peer, address);
  }

  private async rollBack(): Promise<void> {
    try {
      if (this.settings) await this.listenAs(this.settings);
    } catch (error) {
      this.context.log.error(`Cannot put the API back as it was: ${messageOf(error)}`);
    }
    for (const { socket } of this.early.splice(0)) socket.destroy();
  }

  private async listenAs(api: ApiConfig): Promise<void> {
    const wanted = addressesOf(api);
    // First, since a new address may overlap an old one.
    for (const [address, listener] of this.listeners) {
      if (wanted.has(address) && !listener.isLost?.()) continue;
      listener.close();
      this.listeners.delete(address);
    }
    const kept = [...this.listeners.values()];
    for (const [address, open] of wanted) if (!this.listeners.has(address)) await this.listen(address, open, api);
    // Last, so that a socket is never opened up by a reload that then fails.
    for (const listener of kept) listener.configure?.(api);
  }

  private async listen(address: string, open: Listen, api: ApiConfig): Promise<void> {
    const { log } = this.context;
    const accept = (socket: Socket, peer: Peer): void => {
      socket.on("error", (error) => log.debug(`A connection on ${address} broke: ${error.message}`));
      if (this.settings && addressesOf(this.settings).has(address)) this.connections.accept(socket, peer, address);
      else this.early.push({ socket, peer, address });
    };
    try {
      const listener = await open(api, { log, accept, socketAccess: this.socketAccess });
      if (listener) this.listeners.set(address, listener);
    } catch (error) {
      const failure = listenFailure(address, error);
      // A config that does not ask for the API must not fail over it.
      if (!api.transportsByDefault) throw failure;
      log.warn(`vhotplugcli cannot reach this daemon: ${failure.message}`);
    }
  }
}

function listenFailure(address: string, error: unknown): Failure {
  if (error instanceof Failure) return error;
  return errnoOf(error) === "EADDRINUSE"
    ? new Failure("in_use", `another program is already listening on ${address}; stop it or change general.api`)
    : new Failure("host_error", `cannot listen on ${address}: ${messageOf(error)}`);
}

/** A listener is opened anew when its address changes. */
function addressesOf(api: ApiConfig): Map<string, Listen> {
  const addresses: Record<Transport, [string, Listen]> = {
    unix: [api.unixSocket, listenUnix],
    tcp: [`TCP ${api.host} port ${api.tcpPort ?? api.port}`, listenTcp],
    vsock: [`vsock port ${api.vsockPort ?? api.port}`, listenForGuests],
  };
  return new Map(transportsOf(api).map((name) => addresses[name]));
}

function tokenOf(api: ApiConfig): string | null {
  if (transportsOf(api).length === 0) return null;
  return api.tokenFile === undefined ? (api.token ?? null) : readTokenFile(api.tokenFile);
}

export async function startApi(context: ApiContext): Promise<ApiServer> {
  const server = new ApiServer(context);
  try {
    (await server.prepare(context.config().general.api)).commit();
  } catch (error) {
    await server.close();
    throw error;
  }
  return server;
}
