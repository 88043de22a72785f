import type { ActionName, ApiEvent, Fields, OkReply, Reply, RequestId } from "../../api/protocol/messages.ts";
import { type ActivityEvent, SOCKET_PATH, SUBPROTOCOL, TOKEN_PREFIX } from "../handshake.ts";

export type PageEvent = ApiEvent | ActivityEvent;

interface Handlers {
  onOpen(): void;
  onEvent(event: PageEvent): void;
  onClose(code: number): void;
}

const LOST = "the connection to the daemon was lost";

/** One WebSocket to the API. Replies may come in any order. */
export class Connection {
  private readonly socket: WebSocket;
  private readonly waiters = new Map<RequestId | undefined, (reply: Reply | null) => void>();
  private lastId = 0;
  private abandoned = false;

  constructor(token: string, handlers: Handlers) {
    const url = new URL(`.${SOCKET_PATH}`, location.href.replace(/^http/, "ws"));
    this.socket = new WebSocket(url, [SUBPROTOCOL, TOKEN_PREFIX + token]);
    this.socket.onopen = handlers.onOpen;
    this.socket.onmessage = ({ data }: MessageEvent<string>) => {
      const message = JSON.parse(data) as Reply | PageEvent;
      if ("event" in message) handlers.onEvent(message);
      else this.waiters.get(message.id)?.(message);
    };
    this.socket.onclose = ({ code }) => {
      for (const settle of this.waiters.values()) settle(null);
      if (!this.abandoned) handlers.onClose(code);
    };
  }

  async request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    if (this.socket.readyState !== WebSocket.OPEN) throw new Error(LOST);
    const id = ++this.lastId;
    this.socket.send(JSON.stringify({ action, ...fields, id }));
    const reply = await new Promise<Reply | null>((resolve) => this.waiters.set(id, resolve));
    this.waiters.delete(id);
    if (reply?.result === "ok") return reply as OkReply<A>;
    throw new Error(reply?.error ?? LOST);
  }

  close(): void {
    this.socket.close();
  }

  /** Ends it without telling the handlers. */
  abandon(): void {
    this.abandoned = true;
    this.close();
  }
}
