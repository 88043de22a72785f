// Keeps the model equal to what the daemon knows, across lost connections.

import type { ActionName, Fields, OkReply } from "../../api/protocol/messages.ts";
import { Backoff } from "../../common/backoff.ts";
import { CLOSE_BAD_TOKEN, CLOSE_TOO_MANY, LINK_PATH } from "../handshake.ts";
import { decryptLink, randomText } from "../link.ts";
import { Connection, type PageEvent } from "./connection.ts";
import { changesFrom, EMPTY, type Model, timedProtection } from "./model.ts";

const ANSWER_TIMEOUT_MS = 5000;

export class Daemon {
  model: Model = EMPTY;
  private connection: Connection | null = null;
  private readonly backoff = new Backoff({ firstMs: 250, longestMs: 3000 });
  private retry: number | undefined;
  private key: string | undefined;

  constructor(private readonly onChange: () => void) {}

  connect(token: string | null): void {
    clearTimeout(this.retry);
    this.connection?.abandon();
    if (token === null) {
      this.update({ link: "no token" });
      return;
    }
    this.connection = new Connection(token, {
      onOpen: () => {
        this.update({ prompts: [], activity: [] });
        this.load(this.request("enable_notifications", { all: true }));
      },
      onEvent: (event) => this.receive(event),
      onClose: (code) => this.handleClose(code, token),
    });
  }

  request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    return this.connection?.request(action, fields) ?? Promise.reject(new Error("the console is not connected"));
  }

  private receive(event: PageEvent): void {
    if (event.event === "console_activity") this.key ??= event.key;
    if (event.event === "settings_changed") this.load(Promise.resolve());
    else this.update(changesFrom(event, this.model));
  }

  /** Each reply is applied as it comes, since the events that follow it are newer. */
  private load(after: Promise<unknown>): void {
    const connection = this.connection;
    const fetchAll = async (): Promise<void> => {
      this.update({ answers: (await this.request("answers_list", {})).answers });
      const { devices, vms, protection, config_problem: configProblem } = await this.request("status", {});
      this.backoff.reset();
      this.update({
        link: "online",
        loaded: true,
        devices,
        vms,
        configProblem,
        protection: timedProtection(protection),
      });
    };
    // A page that could not load must not look up to date, so it connects again.
    after.then(fetchAll).catch(() => connection?.close());
  }

  private handleClose(code: number, token: string): void {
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
