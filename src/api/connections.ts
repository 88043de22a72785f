import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { Failure } from "../common/failure.ts";
import { asciiJson } from "../common/text.ts";
import { accessOf, isAdmitted, nameOf, originOf, type Peer } from "./access.ts";
import type { Session } from "./client.ts";
import { LineSplitter } from "./framing.ts";
import { MAX_CONNECTIONS, MAX_CONNECTIONS_PER_PEER, MAX_LINE_BYTES } from "./limits.ts";
import { ApiSession, failedReply, type SessionContext } from "./session.ts";

/** The header too, as a long URL can push the first line past the limit. */
const HTTP_LINE = /^([A-Z-]+ \S+ HTTP\/\d|Host:)/i;
/** How long a refused client gets to read why. */
const LINGER_MS = 1000;

/** The clients on the Unix socket, TCP and vsock: who gets in, and how bytes become requests. */
export class Connections {
  private readonly peers = new Map<Socket, Peer>();
  private readonly lingering = new Set<Socket>();
  private lastRefusal = "";

  constructor(private readonly context: SessionContext) {}

  accept(socket: Socket, peer: Peer): void {
    const refusal = this.refusalOf(peer);
    if (refusal) {
      this.refuse(socket, peer, refusal);
      return;
    }
    const { config, log } = this.context;
    const name = nameOf(peer, config());
    const session = new ApiSession(this.context, {
      name,
      access: () => accessOf(peer, config()),
      send: (line) => socket.write(`${line}\n`),
      backlog: () => socket.writableLength,
      drop: () => socket.destroy(),
    });
    log.debug(`${name} connected`);
    this.peers.set(socket, peer);
    socket.on("close", () => session.close());
    // The place is held until the last request has run, or hanging up would get around the limits.
    const served = this.serve(socket, peer, session).catch(() => socket.destroy());
    void Promise.all([served, new Promise((resolve) => socket.on("close", resolve))]).then(() =>
      this.peers.delete(socket),
    );
  }

  close(): void {
    for (const socket of [...this.peers.keys(), ...this.lingering]) socket.destroy();
  }

  /** Reads no further than it has answered, so a client that floods or never reads only holds up itself. */
  private async serve(socket: Socket, peer: Peer, session: Session): Promise<void> {
    for await (const line of linesOf(socket)) {
      if (line?.trim() === "") continue;
      if (HTTP_LINE.test(line ?? "")) {
        session.close();
        this.refuse(socket, peer, new Failure("bad_request", "this is not an HTTP server"));
        break;
      }
      await session.receive(line);
      await (socket.writableNeedDrain ? drained(socket) : setImmediate());
    }
    session.close();
    socket.resume().end();
  }

  private refusalOf(peer: Peer): Failure | null {
    if (!isAdmitted(peer, this.context.config().general.api)) {
      return new Failure("permission_denied", `${originOf(peer)} is not in general.api.allowedCids`);
    }
    const others = [...this.peers.values()].filter((other) => other.transport === peer.transport);
    if (others.length >= MAX_CONNECTIONS) {
      return new Failure("limit_exceeded", `${MAX_CONNECTIONS} connections are open on this transport already`);
    }
    if (others.filter((other) => originOf(other) === originOf(peer)).length >= MAX_CONNECTIONS_PER_PEER) {
      return new Failure("limit_exceeded", `${originOf(peer)} has ${MAX_CONNECTIONS_PER_PEER} connections already`);
    }
    return null;
  }

  private refuse(socket: Socket, peer: Peer, failure: Failure): void {
    const message = `Refused ${originOf(peer)}: ${failure.message}`;
    this.context.log[message === this.lastRefusal ? "debug" : "warn"](message);
    this.lastRefusal = message;

    const timer = setTimeout(() => socket.destroy(), this.lingering.size < MAX_CONNECTIONS ? LINGER_MS : 0);
    this.lingering.add(socket);
    socket.on("close", () => {
      clearTimeout(timer);
      this.lingering.delete(socket);
    });
    socket.resume().end(`${asciiJson(failedReply(failure))}\n`);
  }
}

async function* linesOf(socket: Socket): AsyncGenerator<string | null> {
  const splitter = new LineSplitter(MAX_LINE_BYTES);
  for await (const chunk of socket.iterator({ destroyOnReturn: false })) yield* splitter.push(chunk as Buffer);
  yield* splitter.end();
}

function drained(socket: Socket): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      socket.off("drain", done).off("close", done);
      resolve();
    };
    socket.on("drain", done).on("close", done);
  });
}
