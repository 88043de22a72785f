// Keeps the model equal to what the daemon knows, across lost connections.

import type { ActionName, ApiEvent, Fields, OkReply, Reply, RequestId } from "../../../api/protocol/messages.ts";
import { Backoff } from "../../../common/backoff.ts";
import { Failure } from "../../../common/failure.ts";
import {
  CLOSE_BAD_TOKEN,
  CLOSE_TOO_MANY,
  type Greeting,
  LINK_PATH,
  SOCKET_PATH,
  SUBPROTOCOL,
  TOKEN_PREFIX,
} from "../../handshake.ts";
import { decryptLink, randomText } from "../../link.ts";
import { changesFrom, EMPTY, MAX_ACTIVITY, type Model, timed } from "./model.ts";

const ANSWER_TIMEOUT_MS = 6000;
const PING_INTERVAL_MS = 2000;
const REDRAW_DELAY_MS = 30;
const LOST = "the daemon did not reply, and may still carry this out";

export class Daemon {
  model: Model = EMPTY;
  onChange = (): void => {};
  private socket: WebSocket | null = null;
  /** By the id of the request, since replies may come in any order. Null stands for a lost connection. */
  private readonly waiters = new Map<RequestId | undefined, (reply: Reply | null) => void>();
  private lastId = 0;
  private readonly backoff = new Backoff({ firstMs: 250, longestMs: 3000 });
  /** For the next attempt to connect, or the next ping, or its deadline. */
  private timer: number | undefined;
  private redraw: number | undefined;
  private key: string | undefined;

  connect(token: string | null): void {
    this.hangUp();
    if (token === null) {
      this.update({ link: "no token" });
      return;
    }
    const url = new URL(`.${SOCKET_PATH}`, location.href.replace(/^http/, "ws"));
    this.socket = new WebSocket(url, [SUBPROTOCOL, TOKEN_PREFIX + token]);
    this.socket.onopen = () => {
      this.update({ prompts: [] });
      this.load(this.subscribe());
      this.pingLater(token);
    };
    this.socket.onmessage = ({ data }: MessageEvent<string>) =>
      this.receive(JSON.parse(data) as Reply | ApiEvent | Greeting);
    this.socket.onclose = ({ code }) =>
      this.handleClose(code === CLOSE_TOO_MANY ? "crowded" : code === CLOSE_BAD_TOKEN ? "bad token" : "offline", token);
    this.timer = window.setTimeout(() => this.handleClose("silent", token), ANSWER_TIMEOUT_MS);
  }

  async request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    if (this.socket?.readyState !== WebSocket.OPEN) throw new Error("the daemon is not connected, so nothing was sent");
    const id = ++this.lastId;
    this.socket.send(JSON.stringify({ action, ...fields, id }));
    const reply = await new Promise<Reply | null>((resolve) => this.waiters.set(id, resolve));
    this.waiters.delete(id);
    if (reply?.result === "ok") return reply as OkReply<A>;
    throw new Failure(reply?.code ?? "timeout", reply?.error ?? LOST);
  }

  /** The page asks, so that a daemon with no page open has no timer. */
  private pingLater(token: string): void {
    const ping = (): void => {
      this.timer = window.setTimeout(() => this.handleClose("silent", token), ANSWER_TIMEOUT_MS);
      const answered = ({ vms, peers = [] }: OkReply<"status">): void => {
        this.pingLater(token);
        // No event tells of a VM's new reason or a peer's devices. Nor of a mount, so open rows now ask again.
        this.update({ vms, peers });
      };
      this.request("status", {}).then(answered, () => {});
    };
    clearTimeout(this.timer);
    this.timer = window.setTimeout(ping, PING_INTERVAL_MS);
  }

  private hangUp(): void {
    clearTimeout(this.timer);
    if (this.socket) this.socket.onclose = null;
    this.socket?.close();
    for (const settle of this.waiters.values()) settle(null);
  }

  private receive(message: Reply | ApiEvent | Greeting): void {
    if (!("event" in message)) this.waiters.get(message.id)?.(message);
    else if (message.event === "console_greeting") this.key ??= message.key;
    else this.update(changesFrom(message, this.model));
    if ("event" in message && message.event === "settings_changed") this.load();
  }

  private async subscribe(): Promise<void> {
    await this.request("enable_notifications", { all: true, history: true });
    this.update({ activity: (await this.request("history", { limit: MAX_ACTIVITY })).entries.toReversed() });
  }

  /** Each reply is applied as it comes, since the events that follow it are newer. */
  private load(after?: Promise<unknown>): void {
    const { socket } = this;
    const fetchAll = async (): Promise<void> => {
      await after;
      this.update({ answers: (await this.request("answers_list", {})).answers });
      const { devices, vms, loans, peers = [], protection, config_problem } = await this.request("status", {});
      this.backoff.reset();
      const settings = { configProblem: config_problem, protection: timed(protection) };
      this.update({ link: "online", loaded: true, devices, vms, loans, peers, ...settings });
    };
    // A page that could not load must not look up to date, so it connects again.
    fetchAll().catch(() => socket?.close());
  }

  private handleClose(link: Model["link"], token: string): void {
    this.hangUp();
    if (link === "bad token") {
      this.update({ ...EMPTY, link });
      return;
    }
    this.update({ link, prompts: [] });
    this.reconnectLater(token);
  }

  private reconnectLater(token: string): void {
    const reconnect = (): Promise<void> => this.reconnect(token).catch(() => this.reconnectLater(token));
    this.timer = window.setTimeout(reconnect, this.backoff.nextMs());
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
    // A VM's start or a hub's plug sends events in a burst, which is drawn once.
    this.redraw ??= window.setTimeout(() => {
      this.redraw = undefined;
      this.onChange();
    }, REDRAW_DELAY_MS);
  }
}
