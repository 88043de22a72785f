import type { IncomingMessage, ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { isToken } from "../api/access/token.ts";
import type { ApiServer } from "../api/server.ts";
import type { Failure } from "../common/failure.ts";
import { MAX_LINE_BYTES } from "../common/lines.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { hasKnownHost, isFromOwnPage, isLoopback, urlHost } from "../http/origin.ts";
import { HttpServer, sendText } from "../http/server.ts";
import { ALL_PERMISSIONS } from "../model/config.ts";
import { type Journal, writeOrWarn } from "../state/journal.ts";
import { ASSETS } from "./assets.generated.js";
import {
  CLOSE_BAD_TOKEN,
  CLOSE_TOO_MANY,
  type Greeting,
  LINK_PATH,
  SOCKET_PATH,
  SUBPROTOCOL,
  TOKEN_PREFIX,
} from "./handshake.ts";
import { encryptLink, type Link, randomText } from "./link.ts";

export const MAX_PAGES = 16;
const UNKNOWN_HOST = "The console does not answer to this name. Add it to general.console.allowedHosts.\n";
const FORBIDDEN = "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

/** A browser tries both loopback addresses for a name in `.localhost`. By bound address, those that are still free. */
const OTHER_LOOPBACK: Record<string, string[]> = {
  "127.0.0.1": ["::1"],
  "0.0.0.0": ["::1"],
  "::1": ["127.0.0.1"],
  "::": [],
};

interface ConsoleContext {
  config: Config;
  api: ApiServer;
  log: Log;
}

export interface ConsoleServer {
  /** With the token, so never for the log. */
  link: string;
  revoke(): void;
  close(): void;
}

/** `keys` keeps what lets an open page outlive a restart of the daemon. */
export async function startConsole(
  { config, api, log }: ConsoleContext,
  keys: Journal<string>,
): Promise<ConsoleServer> {
  const { enable, host, port, allowedHosts } = config.general.console;
  const names = [host, ...allowedHosts];
  const link = { host: `${randomText(8)}.localhost`, token: randomText(24) };

  // The files are the same for everybody and say nothing about the machine, so they need no token.
  const respond = async (request: IncomingMessage, response: ServerResponse): Promise<void> => {
    const [path = "", nonce = ""] = request.url?.split("?") ?? [];
    const asset = ASSETS.get(path);
    if (!hasKnownHost(request, names)) sendText(response, 403, UNKNOWN_HOST);
    else if (asset) sendText(response, 200, asset.text, asset.type);
    else if (path === LINK_PATH) sendText(response, 200, JSON.stringify(await encryptLink(link, key, nonce)));
    else sendText(response, 404, "There is no such page. Run `vhotplugcli console` for the link.\n");
  };
  const server = new HttpServer("console", log, respond);
  const bound = await listenOn(server, host, port).catch((error: Failure) => {
    // The file does not ask for this port, and whoever has it must not keep the console from root.
    if (enable || error.code !== "in_use") throw error;
    return listenOn(server, host, 0);
  });

  // One for each address, or whoever took over an earlier address could pass a page's question on to this one.
  const address = `${urlHost(bound.address)}:${bound.port}`;
  const key = keys.get(address) ?? randomText(16);
  writeOrWarn(log, () => keys.set(address, key));
  const pages = new PageSessions(api, link, key);
  server.http.on("upgrade", (request, socket, head) => {
    socket.on("error", () => socket.destroy());
    if (request.url !== SOCKET_PATH || !hasKnownHost(request, names) || !isFromOwnPage(request)) socket.end(FORBIDDEN);
    else pages.upgrade(request, socket, head, () => server.keep(socket));
  });

  log.info(`The console listens on ${address}; \`vhotplugcli console\` prints the link that opens it`);
  if (!isLoopback(bound.address)) {
    log.warn(
      `The console listens on ${host}, which is not loopback. It has no encryption, so whoever can read its ` +
        "traffic gets its token; prefer an SSH tunnel or a TLS proxy",
    );
  }
  return {
    link: `http://${bound.address in OTHER_LOOPBACK ? `${link.host}:${bound.port}` : address}/#token=${link.token}`,
    revoke: () => pages.revoke(),
    close() {
      pages.close();
      server.close();
    },
  };
}

async function listenOn(server: HttpServer, host: string, port: number): Promise<AddressInfo> {
  const bound = await server.listen(host, port);
  for (const other of OTHER_LOOPBACK[bound.address] ?? []) {
    await server.listen(other, bound.port).catch((error: Failure) => {
      if (error.code === "unsupported") return;
      server.close();
      throw error;
    });
  }
  return bound;
}

function offeredToken(request: IncomingMessage): string {
  const offers = request.headers["sec-websocket-protocol"]?.split(",").map((offer) => offer.trim());
  return offers?.find((offer) => offer.startsWith(TOKEN_PREFIX))?.slice(TOKEN_PREFIX.length) ?? "";
}

/** The pages that are open, each with an API session of its own. */
class PageSessions {
  private readonly open = new Set<WebSocket>();
  private readonly upgrader = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MAX_LINE_BYTES,
    handleProtocols: () => SUBPROTOCOL,
  });

  constructor(
    private readonly api: ApiServer,
    private readonly link: Link,
    private readonly key: string,
  ) {}

  /** Calls `onAdmitted` if the request has the token and there is room. */
  upgrade(request: IncomingMessage, socket: Duplex, head: Buffer, onAdmitted: () => void): void {
    this.upgrader.handleUpgrade(request, socket, head, (page) => {
      // `ws` closes the connection by itself after an error, such as a message that is too long.
      page.on("error", () => {});
      if (!isToken(offeredToken(request), this.link.token)) page.close(CLOSE_BAD_TOKEN);
      else if (this.open.size >= MAX_PAGES) page.close(CLOSE_TOO_MANY);
      else {
        onAdmitted();
        this.serve(page, request);
      }
    });
  }

  /** Tells the pages why they are about to be closed. */
  revoke(): void {
    for (const page of this.open) page.close(CLOSE_BAD_TOKEN);
  }

  close(): void {
    for (const page of this.open) page.terminate();
  }

  private serve(page: WebSocket, { socket, headers }: IncomingMessage): void {
    const session = this.api.openSession({
      name: `the console at ${socket.remoteAddress}`,
      access: () => ({ permissions: ALL_PERMISSIONS }),
      send: (line) => page.send(line),
      backlog: () => page.bufferedAmount,
      drop: () => page.terminate(),
    });
    this.open.add(page);
    page.on("message", (data) => void session.receive(data.toString()));
    page.on("close", () => {
      this.open.delete(page);
      session.close();
    });
    // Under any other name, the page may be one that another user has left in the browser.
    const isOwnName = headers.host?.split(":")[0] === this.link.host;
    page.send(JSON.stringify({ event: "console_greeting", key: isOwnName ? this.key : undefined } satisfies Greeting));
  }
}
