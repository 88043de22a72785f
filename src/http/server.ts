// What the console and the metrics share: listening, the headers of a response, and a limit on strangers' connections.
import { once } from "node:events";
import { createServer, type RequestListener, type Server, type ServerResponse } from "node:http";
import { type AddressInfo, createServer as createListener, type Server as Listener } from "node:net";
import type { Duplex } from "node:stream";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { urlHost } from "./origin.ts";

export const MAX_UNAUTHENTICATED = 64;
const TIMEOUT_MS = 10_000;
const SOCKET_OPTIONS = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: 60_000 };

const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join("; ");

const HEADERS = {
  "Content-Security-Policy": CONTENT_SECURITY_POLICY,
  "Cross-Origin-Opener-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
  "Referrer-Policy": "no-referrer",
  "X-Content-Type-Options": "nosniff",
  "Cache-Control": "no-store",
  Allow: "GET, HEAD",
  Connection: "close",
};

export function sendText(response: ServerResponse, status: number, text: string, type = "text/plain"): void {
  const content = { "Content-Type": `${type}; charset=utf-8`, "Content-Length": Buffer.byteLength(text) };
  response.writeHead(status, { ...HEADERS, ...content }).end(text);
}

export class HttpServer {
  /** It is handed its connections, so Node's periodic timeout check never wakes an idle daemon. */
  readonly http: Server;
  private readonly listeners: Listener[] = [];
  /** Connections that have shown no token. At the limit the oldest is closed, so idle ones cannot lock anybody out. */
  private readonly deadlines = new Map<Duplex, NodeJS.Timeout>();

  constructor(
    private readonly section: "console" | "metrics",
    private readonly log: Log,
    respond: RequestListener,
  ) {
    this.http = createServer((request, response) => {
      if (request.method === "GET" || request.method === "HEAD") respond(request, response);
      else sendText(response, 405, "Use GET.\n");
    });
    this.http.maxRequestsPerSocket = 1;
  }

  /** Adds an address. Fails with `in_use` if another program has it, and with `unsupported` if this machine has not. */
  async listen(host: string, port: number): Promise<AddressInfo> {
    const listener = createListener(SOCKET_OPTIONS, (socket) => this.accept(socket));
    try {
      await once(listener.listen(port, host), "listening");
    } catch (error) {
      const isTaken = errnoOf(error) === "EADDRINUSE";
      const isAbsent = errnoOf(error) === "EADDRNOTAVAIL" || errnoOf(error) === "EAFNOSUPPORT";
      const cause = isTaken ? "another program has that port" : messageOf(error);
      const message = `cannot listen on ${urlHost(host)}:${port}: ${cause}; see general.${this.section}`;
      throw new Failure(isTaken ? "in_use" : isAbsent ? "unsupported" : "host_error", message);
    }
    listener.on("error", (error) => this.log.warn(`The ${this.section} server cannot accept: ${messageOf(error)}`));
    this.listeners.push(listener);
    return listener.address() as AddressInfo;
  }

  /** The caller ends this connection from now on. */
  keep(socket: Duplex): void {
    clearTimeout(this.deadlines.get(socket));
    this.deadlines.delete(socket);
  }

  close(): void {
    for (const socket of this.deadlines.keys()) this.drop(socket);
    for (const listener of this.listeners.splice(0)) listener.close();
  }

  private accept(socket: Duplex): void {
    const [oldest] = this.deadlines.keys();
    if (oldest !== undefined && this.deadlines.size >= MAX_UNAUTHENTICATED) this.drop(oldest);
    const deadline = setTimeout(() => this.drop(socket), TIMEOUT_MS);
    this.deadlines.set(socket, deadline);
    socket.on("close", () => this.keep(socket));
    this.http.emit("connection", socket);
  }

  private drop(socket: Duplex): void {
    this.keep(socket);
    socket.destroy();
  }
}
