// Keeps the model equal to what the daemon knows, across lost connections.

import type { ActionName, Fields, OkReply } from "../../api/protocol/messages.ts";
import { Backoff } from "../../common/backoff.ts";
import { CLOSE_BAD_TOKEN, CLOSE_TOO_MANY } from "../handshake.ts";
import { Connection, type PageEvent } from "./connection.ts";
import { changesFrom, EMPTY, type Model, timedProtection } from "./model.ts";

export class Daemon {
  model: Model = EMPTY;
  private connection: Connection | null = null;
  private readonly backoff = new Backoff({ firstMs: 250, longestMs: 3000 });
  private retry: number | undefined;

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
    this.retry = window.setTimeout(() => this.connect(token), this.backoff.nextMs());
  }

  private update(changes: Partial<Model>): void {
    this.model = { ...this.model, ...changes };
    this.onChange();
  }
}
