import type { Duplex } from "node:stream";
import { LineSplitter } from "../../api/protocol/framing.ts";
import type { ActionName, ApiEvent, Fields, OkReply, Reply } from "../../api/protocol/messages.ts";
import { Failure } from "../../common/failure.ts";
import { parseJson } from "../../common/text.ts";

const MAX_REPLY_BYTES = 16 * 1024 * 1024;

/** The daemon is not there or went away, so a later try may work. */
export class Unreachable extends Error {}

/** The client's end of the API. Replies come in the order of the requests, with events between them. */
export class Connection {
  /** Resolves when either side has ended the connection. */
  readonly closed: Promise<void>;
  /** Set it before requesting `enable_notifications`: pending prompts follow that reply at once. */
  onEvent?: (event: ApiEvent) => void;
  private readonly waiters: { resolve(reply: Reply): void; reject(error: Error): void }[] = [];
  private ending: Error | null = null;

  constructor(
    private readonly stream: Duplex,
    private readonly token: string | undefined,
    private readonly debug: (message: string) => void,
  ) {
    const splitter = new LineSplitter(MAX_REPLY_BYTES);
    stream.on("data", (chunk: Buffer) => {
      for (const line of splitter.push(chunk)) this.receive(line);
    });
    stream.on("end", () => this.close()).on("error", () => this.close());
    this.closed = new Promise((resolve) => stream.on("close", resolve));
    void this.closed.then(() => this.close());
  }

  /** Rejects with the daemon's `Failure`, or with `Unreachable` when the connection ends first. */
  async request<A extends ActionName>(action: A, fields: Fields<A>): Promise<OkReply<A>> {
    if (this.ending) throw this.ending;
    this.debug(`Sending: ${JSON.stringify({ action, ...fields })}`);
    this.stream.write(`${JSON.stringify({ action, token: this.token, ...fields })}\n`);
    const reply = await new Promise<Reply>((resolve, reject) => this.waiters.push({ resolve, reject }));
    if (reply.result === "ok") return reply as OkReply<A>;
    const { result: _, code, error, ...details } = reply;
    throw new Failure(code, error, details);
  }

  close(reason: Error = new Unreachable("The daemon closed the connection")): void {
    this.ending ??= reason;
    for (const waiter of this.waiters.splice(0)) waiter.reject(this.ending);
    this.stream.destroy();
  }

  private receive(line: string | null): void {
    this.debug(`Received: ${line}`);
    const parsed = parseJson(line ?? "");
    const message = parsed instanceof Object ? parsed : {};
    if ("event" in message) this.onEvent?.(message as ApiEvent);
    else if ("result" in message) this.waiters.shift()?.resolve(message as Reply);
    else this.close(new Failure("unsupported", "the program at that address is not vhotplug"));
  }
}
