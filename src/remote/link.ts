import type { Duplex } from "node:stream";
import { LineSplitter, MAX_LINE_BYTES } from "../common/lines.ts";
import { parseJson } from "../common/text.ts";
import { MAX_MESSAGES_PER_SECOND, rateLimit } from "./protocol.ts";
import { whyUnreachable } from "./tcp.ts";

/** Lines of JSON between two daemons. A peer that breaks a rule or a limit loses the connection. */
export class Link<In, Out> {
  /** Resolves to the reason, which follows the peer's name and a colon. */
  readonly closed: Promise<string>;
  private reason = "it closed the connection";

  constructor(
    private readonly socket: Duplex,
    isValid: (message: unknown) => message is In,
    receive: (message: In) => void,
  ) {
    const lines = new LineSplitter(MAX_LINE_BYTES);
    const isInTime = rateLimit(MAX_MESSAGES_PER_SECOND);
    this.closed = new Promise((resolve) => socket.on("close", () => resolve(this.reason)));
    socket.on("error", (error) => {
      this.reason = whyUnreachable(error);
    });
    socket.on("end", () => socket.destroy());
    socket.on("data", (chunk: Buffer) => {
      for (const line of lines.push(chunk)) {
        if (socket.destroyed) return;
        const message = parseJson(line ?? "");
        if (!isInTime()) this.close("it sent too many messages");
        else if (isValid(message)) receive(message);
        else this.close("it sent a message that this version does not know");
      }
    });
  }

  send(message: Out): void {
    if (this.socket.writableLength > 4 * MAX_LINE_BYTES) this.close("it does not read");
    if (!this.socket.destroyed) this.socket.write(`${JSON.stringify(message)}\n`);
  }

  close(reason = "this machine closed the connection"): void {
    if (!this.socket.destroyed) this.reason = reason;
    this.socket.destroy();
  }
}
