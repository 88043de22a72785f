// Keeps the model equal to what the daemon knows, across lost connections.

import type { ActionName, Fields, OkReply, Reply, RequestId } from "../../api/protocol/messages.ts";
import { Backoff } from "../../common/backoff.ts";
import { CLOSE_BAD_TOKEN, CLOSE_TOO_MANY, LINK_PATH, SOCKET_PATH, SUBPROTOCOL, TOKEN_PREFIX } from "../handshake.ts";
import { decryptLink, randomText } from "../link.ts";
import { changesFrom, EMPTY, type Model, type PageEvent, timed } from "./model.ts";

const ANSWER_TIMEOUT_MS = 5000;
const LOST = "the connection to the daemon was lost";

export class Daemon {
  model: Model = EMPTY;
  onChange = (): void => {};
  private socket: WebSocket | null = null;
  /** By the id of the request, since replies may come in any order. Null stands for a lost connection. */
  private readonly waiters = new Map<RequestId | undefined, (reply: Reply | null) => void>();
  private lastId = 0;
  private readonly backoff = new Backoff({ firstMs: 250, longestMs: 3000 });
  private retry: number | undefined;
  private key: string | undefined;

  connect(token: string | null): void {
    clearTimeout(this.retry);
    this.hangUp();
    if (token === null) {
      this.update({ link: "no token" });
      return;
    }
    const url = new URL(`.${SOCKET_PATH}`, location.href.replace(/^http/, "ws"));
    this.socket = new WebSocket(url, [SUBPROTOCOL, TOKEN_PREFIX + token]);
    this.socket.onopen = () => {
      this.update({ prompts: [], activity: [] });
      this.load(this.request("enable_notifications", { all: true }));
    };
    this.socket.onmessage = ({ data }: MessageEvent<string>) => this.receive(JSON.parse(data) as Reply | PageEvent);
    this.socket.onclose = ({ code }) => this.handleClose(code, token);
  }

  async request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    if (this.socket?.readyState !== WebSocket.OPEN) throw new Error(LOST);
    const id = ++this.lastId;
    this.socket.send(JSON.stringify({ action, ...fields, id }));
    const reply = await new Promise<Reply | null>((resolve) => this.waiters.set(id, resolve));
    this.waiters.delete(id);
    if (reply?.result === "ok") return reply as OkReply<A>;
    throw new Error(reply?.error ?? LOST);
  }

  private hangUp(): void {
    if (this.socket) this.socket.onclose = null;
    this.socket?.close();
    for (const settle of this.waiters.values()) settle(null);
  }

  private receive(message: Reply | PageEvent): void {
    if (!("event" in message)) this.waiters.get(message.id)?.(message);
    else if (message.event === "settings_changed") this.load();
    else this.update(changesFrom(message, this.model));
    if ("key" in message) this.key ??= message.key;
  }

  /** Each reply is applied as it comes, since the events that follow it are newer. */
  private load(after?: Promise<unknown>): void {
    const { socket } = this;
    const fetchAll = async (): Promise<void> => {
      await after;
      this.update({ answers: (await this.request("answers_list", {})).answers });
      const { devices, vms, protection, config_problem: configProblem } = await this.request("status", {});
      this.backoff.reset();
      this.update({ link: "online", loaded: true, devices, vms, configProblem, protection: timed(protection) });
    };
    // A page that could not load must not look up to date, so it connects again.
    fetchAll().catch(() => socket?.close());
  }

  private handleClose(code: number, token: string): void {
    this.hangUp();
    if (code === CLOSE_BAD_TOKEN) {
      this.update({ ...EMPTY, link: "bad token" });
      return;
    }
    this.update({ link: code === CLOSE_TOO_MANY ? "crowded" : "offline", prompts: [] });
    this.reconnectLater(token);
  }

  private reconnectLater(token: string): void {
    const reconnect = (): Promise<void> => this.reconnect(token).catch(() => this.reconnectLater(token));
    this.retry = window.setTimeout(reconnect, this.backoff.nextMs());
  }

  /** Whoever has the port now is sent nothing, and is not believed, until it shows that it knows the key. */
  private async reconnect(token: string): Promise<void> {
    if (this.key === undefined) return this.connect(token);
    const nonce = randomText(16);
    const options = { credentials: "omit", signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS) } as const;
    const response = await fetch(`.${LINK_PATH}?${nonce}`, options);
    const link = await decryptLink(await response.json(), this.key, nonce).catch((error: unknown) => {
      this.update({ ...EMPTY, link: "bad token" });
      throw error;
    });
    if (link.token === token) this.connect(token);
    else location.replace(`//${link.host}:${location.port}/#token=${link.token}`);
  }

  private update(changes: Partial<Model>): void {
    this.model = { ...this.model, ...changes };
    this.onChange();
  }
}
