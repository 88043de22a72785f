import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import { type WebSocket, WebSocketServer } from "ws";
import { isToken } from "../api/access/token.ts";
import { MAX_LINE_BYTES } from "../api/protocol/framing.ts";
import type { ApiServer } from "../api/server.ts";
import { MAX_BACKLOG_BYTES } from "../api/transport/session.ts";
import { asciiJson } from "../common/text.ts";
import { ALL_PERMISSIONS } from "../model/config.ts";
import { ActivityLog } from "./activity.ts";
import {
  type Activity,
  type ActivityEvent,
  CLOSE_BAD_TOKEN,
  CLOSE_TOO_MANY,
  SUBPROTOCOL,
  TOKEN_PREFIX,
} from "./handshake.ts";
import type { Link } from "./link.ts";

export const MAX_PAGES = 16;

function offeredToken(request: IncomingMessage): string {
  const offers = request.headers["sec-websocket-protocol"]?.split(",").map((offer) => offer.trim());
  return offers?.find((offer) => offer.startsWith(TOKEN_PREFIX))?.slice(TOKEN_PREFIX.length) ?? "";
}

function sendActivity(page: WebSocket, entries: Activity[], key?: string): void {
  if (page.bufferedAmount > MAX_BACKLOG_BYTES) page.terminate();
  else page.send(asciiJson({ event: "console_activity", entries, key } satisfies ActivityEvent));
}

/** The pages that are open, each with an API session of its own. */
export class PageSessions {
  private readonly open = new Set<WebSocket>();
  private readonly activity = new ActivityLog((entry) => {
    for (const page of this.open) sendActivity(page, [entry]);
  });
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
  ) {
    api.events.add(this.activity, true);
  }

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
    this.api.events.remove(this.activity);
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
    sendActivity(page, this.activity.entries(), isOwnName ? this.key : undefined);
  }
}
