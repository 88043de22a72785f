import type { Socket } from "node:net";
import { setImmediate } from "node:timers/promises";
import { Failure } from "../../common/failure.ts";
import { LineSplitter, MAX_LINE_BYTES } from "../../common/lines.ts";
import { asciiJson } from "../../common/text.ts";
import {
  accessOf,
  howToGrant,
  isAdmitted,
  isKnown,
  nameOf,
  needsToken,
  originOf,
  type Peer,
} from "../access/access.ts";
import { ApiSession, failedReply, type SessionContext } from "./session.ts";

/** Of one transport. A user or guest that the config names gets in beyond it. */
export const MAX_CONNECTIONS = 256;
/** Of one user, address or guest. */
export const MAX_CONNECTIONS_PER_PEER = 64;
/** The header too, as a long URL can push the first line past the limit. */
const HTTP_LINE = /^([A-Z-]+ \S+ HTTP\/\d|Host:)/i;
/** How long a refused client gets to read why. */
const LINGER_MS = 1000;

interface Connection {
  peer: Peer;
  /** Of the listener that accepted it. */
  address: string;
  session: ApiSession;
}

/** The clients on the Unix socket, TCP and vsock: who gets in, and how bytes become requests. */
export class Connections {
  private readonly open = new Map<Socket, Connection>();
  private readonly lingering = new Set<Socket>();
  private lastRefusal = "";

  constructor(private readonly context: SessionContext) {}

  accept(socket: Socket, peer: Peer, address: string): void {
    this.makeRoomFor(peer);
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
      howToGrant: (permission) => howToGrant(peer, config(), permission),
      send: (line) => socket.write(`${line}\n`),
      backlog: () => socket.writableLength,
      drop: () => socket.destroy(),
    });
    log.debug(`${name} connected`);
    this.open.set(socket, { peer, address, session });
    const served = this.serve(socket, peer, session).catch(() => socket.destroy());
    socket.on("close", () => {
      session.close();
      // The connection counts until its last request has run, or a client could get around the limits by hanging up.
      void served.then(() => this.open.delete(socket));
    });
  }

  /** Ends the connections that a new config does not admit. */
  revoke(isRevoked: (peer: Peer, address: string) => boolean): void {
    for (const { peer, address, session } of this.open.values()) if (isRevoked(peer, address)) session.revoke();
  }

  close(): void {
    for (const socket of [...this.open.keys(), ...this.lingering]) socket.destroy();
  }

  /** Reads no further than it has answered, so a client that floods or never reads only holds up itself. */
  private async serve(socket: Socket, peer: Peer, session: ApiSession): Promise<void> {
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
    const config = this.context.config();
    if (!isAdmitted(peer, config.general.api)) {
      return new Failure("permission_denied", `${originOf(peer)} is not let in; ${howToGrant(peer, config, "list")}`);
    }
    const limit = this.reachedLimit(peer);
    return limit && new Failure("limit_exceeded", limit.message);
  }

  /** A limit that leaves no room for this peer, with the connections that count towards it, oldest first. */
  private reachedLimit(peer: Peer): { message: string; counted: [Socket, Connection][] } | null {
    const onTransport = [...this.open].filter(([, other]) => other.peer.transport === peer.transport);
    const fromOrigin = onTransport.filter(([, other]) => originOf(other.peer) === originOf(peer));
    if (fromOrigin.length >= MAX_CONNECTIONS_PER_PEER) {
      return { message: `${originOf(peer)} has ${MAX_CONNECTIONS_PER_PEER} connections already`, counted: fromOrigin };
    }
    if (onTransport.length < MAX_CONNECTIONS || isKnown(peer, this.context.config())) return null;
    return { message: `${MAX_CONNECTIONS} connections are open on this transport already`, counted: onTransport };
  }

  /** A new client may have the token, so the oldest idle connection that has not shown the token is closed for it. */
  private makeRoomFor(peer: Peer): void {
    if (!needsToken(peer, this.context.config().general.api)) return;
    const [socket] = this.reachedLimit(peer)?.counted.find(([, { session }]) => session.isIdleWithoutToken()) ?? [];
    if (!socket) return;
    this.open.delete(socket);
    socket.destroy();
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
