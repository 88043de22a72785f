import { once } from "node:events";
import { connect } from "node:net";
import { withTimeout } from "./wait.ts";

// biome-ignore lint/suspicious/noExplicitAny: tests assert on the shape of what peers send
export type Json = any;

export interface Transport {
  write(text: string): void;
  close(): void;
}

/** A line-based conversation with a socket, on this machine or in the lab. */
export class LineConnection {
  /** Lines that have arrived and that `next` has not taken. */
  readonly unread: string[] = [];
  closed = false;
  #partial = "";
  #listeners = new Set<() => void>();
  #transport: Transport;

  constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Sends one line: a string as it is, anything else as JSON. */
  send(message: unknown): void {
    const line = typeof message === "string" ? message : JSON.stringify(message);
    this.write(`${line}\n`);
  }

  write(text: string): void {
    this.#transport.write(text);
  }

  /** Takes the first line that matches, and leaves the others for later calls. */
  next(matches: (line: string) => unknown = () => true, timeoutMs?: number): Promise<string> {
    const { unread } = this;
    let check = () => {};
    const found = new Promise<string>((resolve, reject) => {
      check = () => {
        try {
          const index = unread.findIndex(matches);
          if (index < 0 && !this.closed) return;
          if (index < 0) throw new Error("The connection closed");
          resolve(unread.splice(index, 1).join());
        } catch (error) {
          reject(error);
        }
        this.#listeners.delete(check);
      };
    });
    this.#listeners.add(check);
    check();
    return withTimeout("a matching line", found, timeoutMs).finally(() => this.#listeners.delete(check));
  }

  async nextJson(matches: (message: Json) => unknown = () => true, timeoutMs?: number): Promise<Json> {
    const parsed = (line: string) => matches(JSON.parse(line));
    return JSON.parse(await this.next(parsed, timeoutMs));
  }

  close(): void {
    this.#transport.close();
  }

  /** Called by the transport. */
  received(text: string): void {
    const lines = (this.#partial + text).split(/\r?\n/);
    this.#partial = lines.pop() ?? "";
    this.unread.push(...lines);
    for (const listener of this.#listeners) listener();
  }

  /** Called by the transport. */
  ended(): void {
    this.closed = true;
    for (const listener of this.#listeners) listener();
  }
}

/** Connects to a Unix socket on this machine. */
export async function connectLocal(path: string): Promise<LineConnection> {
  const socket = connect(path).setEncoding("utf8");
  const connection = new LineConnection({
    write: (text) => socket.write(text),
    close: () => socket.destroy(),
  });
  socket
    .on("data", (text: string) => connection.received(text))
    .on("error", () => connection.ended())
    .on("close", () => connection.ended());
  await once(socket, "connect");
  return connection;
}
