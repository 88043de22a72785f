import { createServer, type IncomingMessage, type Server } from "node:http";
import type { AddressInfo } from "node:net";
import type { SessionSource } from "../api/access/client.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { listen, NO_TIMEOUT_CHECKS } from "../http/listen.ts";
import { hasKnownHost, isFromOwnPage, urlHost } from "../http/origin.ts";
import { UnauthenticatedSockets } from "../http/unauthenticated-sockets.ts";
import { sendText, serveAsset } from "./assets.ts";
import { SOCKET_PATH } from "./handshake.ts";
import { PageSessions } from "./pages.ts";
import { tokenOfThisBoot } from "./token.ts";

const KEEP_ALIVE_MS = 60_000;
const UNKNOWN_HOST = "The console does not answer to this name. Add it to general.console.allowedHosts.\n";
const FORBIDDEN = "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

export interface ConsoleContext {
  config: Config;
  api: SessionSource;
  log: Log;
}

export interface ConsoleServer {
  /** With the token, so never for the log. */
  link(): string;
  close(): Promise<void>;
}

export async function startConsole({ config, api, log }: ConsoleContext): Promise<ConsoleServer> {
  const { host, allowedHosts } = config.general.console;
  const token = tokenOfThisBoot(config.general.runtimeDir, log);
  const pages = new PageSessions(api, token);
  const unauthenticated = new UnauthenticatedSockets();
  const server = route(pages, unauthenticated, [host, ...allowedHosts]);
  const cleanUp = (): void => {
    pages.close();
    unauthenticated.dropAll();
  };
  const { bound, close } = await listen(server, "console", { general: config.general, log, cleanUp });
  const url = urlOf(bound);
  log.info(`The console is at ${url}; \`vhotplugcli console\` prints the link that opens it`);
  if (!/^(127\.|\[::1\]$)/.test(urlHost(bound.address))) {
    log.warn(
      `The console listens on ${host}, which is not loopback. It has no encryption, so whoever can read its ` +
        "traffic gets its token; prefer an SSH tunnel or a TLS proxy",
    );
  }
  return { link: () => `${url}#token=${token}`, close };
}

function route(pages: PageSessions, unauthenticated: UnauthenticatedSockets, names: readonly string[]): Server {
  const options = { keepAlive: true, keepAliveInitialDelay: KEEP_ALIVE_MS, ...NO_TIMEOUT_CHECKS };
  const mayUpgrade = (request: IncomingMessage): boolean =>
    request.url === SOCKET_PATH && hasKnownHost(request, names) && isFromOwnPage(request);

  return createServer(options)
    .on("connection", (socket) => unauthenticated.add(socket))
    .on("request", (request, response) => {
      if (hasKnownHost(request, names)) serveAsset(request, response);
      else sendText(response, 403, UNKNOWN_HOST);
    })
    .on("upgrade", (request, socket, head) => {
      socket.on("error", () => socket.destroy());
      if (mayUpgrade(request)) pages.upgrade(request, socket, head, () => unauthenticated.forget(socket));
      else socket.end(FORBIDDEN);
    });
}

function urlOf({ address, port }: AddressInfo): string {
  const everywhere = address === "0.0.0.0" || address === "::";
  return `http://${everywhere ? "127.0.0.1" : urlHost(address)}:${port}/`;
}
