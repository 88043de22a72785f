// The one port of the VM's machine. A caller first says in the clear which key it has: a pair's, a stream's or an
// invitation's. Everything after that greeting is TLS.
import { once } from "node:events";
import { connect, createServer, type Socket } from "node:net";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { withTimeout } from "../common/wait.ts";
import { fdOf } from "../linux/sockets/fd-passing.ts";
import { setsockopt } from "../linux/sockets/socket.ts";
import { DEFAULT_PEER_PORT, type GeneralConfig } from "../model/config.ts";
import { HANDSHAKE_MS, MAX_STRANGERS } from "./protocol.ts";

/** Stands for the key of the open invitation. Other keys go by 16 random bytes in hex. */
export const INVITATION = "0".repeat(32);
const greeting = (keyName: string): string => `vhotplug 1 ${keyName}\n`;
const GREETING = /^vhotplug 1 ([0-9a-f]{32})\n$/;

const CONNECT_MS = 3000;
/** Data that is sent just before this runs out starts it again, so a dead peer is noticed within twice this. */
const SILENCE_MS = 7000;
const IPPROTO_TCP = 6;
const [TCP_KEEPINTVL, TCP_USER_TIMEOUT] = [5, 18];

/** The kernel watches the peer, so no process wakes for that. */
function watchPeer(socket: Socket): void {
  socket.setNoDelay(true).setKeepAlive(true, 3000);
  setsockopt(fdOf(socket), IPPROTO_TCP, TCP_KEEPINTVL, Int32Array.of(1), 4);
  setsockopt(fdOf(socket), IPPROTO_TCP, TCP_USER_TIMEOUT, Int32Array.of(SILENCE_MS), 4);
}

export function parseAddress(address: string): { host: string; port: number } {
  const [, name, ipv6, digits] = /^(?:([\w.-]+)|\[([\w:.%-]+)\])(?::(\d{1,5}))?$/.exec(address) ?? [];
  const [host, port] = [name ?? ipv6, Number(digits ?? DEFAULT_PEER_PORT)];
  if (host && port > 0 && port < 2 ** 16) return { host, port };
  throw new Failure("bad_request", `${address} is not an address, such as server, 192.0.2.1:2002 or [2001:db8::1]`);
}

export function isSameAddress(one: string, other: string): boolean {
  const short = (address: string): string => address.toLowerCase().replace(new RegExp(`:${DEFAULT_PEER_PORT}$`), "");
  return short(one) === short(other);
}

/** Resolves to a socket from which nothing has been read. */
export async function call(address: { host: string; port: number }, keyName: string): Promise<Socket> {
  const socket = connect(address).pause();
  socket.on("error", () => {});
  try {
    await withTimeout(once(socket, "connect"), CONNECT_MS, () => new Error("it does not answer"));
    watchPeer(socket);
    socket.write(greeting(keyName));
    return socket;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

export function whyUnreachable(error: unknown): string {
  const code = errnoOf(error) ?? "";
  if (code === "ECONNREFUSED") return "nothing listens on its port";
  if (code === "ECONNRESET") return "it broke off the connection";
  if (/^(ENOTFOUND|EAI_)/.test(code)) return "its name is not known";
  return /^(ETIMEDOUT|EHOSTUNREACH|ENETUNREACH)$/.test(code) ? "it does not answer" : messageOf(error) || code;
}

export interface Listener {
  port: number;
  close(): void;
}

/** `admit` rejects for a caller that has not shown its key. Such a caller is told nothing. */
export async function listen(
  { host, port }: GeneralConfig["peers"],
  log: Log,
  admit: (keyName: string, socket: Socket) => Promise<void>,
): Promise<Listener> {
  /** At the limit the oldest is closed, so idle ones cannot lock anybody out. */
  const strangers = new Set<Socket>();
  const greet = async (socket: Socket): Promise<void> => {
    const keyName = GREETING.exec(await readExactly(socket, greeting(INVITATION).length))?.[1];
    if (!keyName) throw new Error("it is not vhotplug");
    watchPeer(socket);
    await admit(keyName, socket);
  };
  const server = createServer((socket) => {
    const { remoteAddress } = socket.on("error", () => {});
    const [oldest] = strangers.add(socket);
    if (oldest && strangers.size > MAX_STRANGERS) strangers.delete(oldest.destroy());
    withTimeout(greet(socket), HANDSHAKE_MS, () => new Error("it is silent"))
      .catch((error: unknown) => {
        socket.destroy();
        log.debug(`Refused a caller from ${remoteAddress}: ${messageOf(error)}`);
      })
      .finally(() => strangers.delete(socket));
  });
  await once(server.listen({ host, port }), "listening").catch((error: unknown) => {
    const cause = errnoOf(error) === "EADDRINUSE" ? "another program has that port" : messageOf(error);
    throw new Failure("host_error", `cannot listen on port ${port}: ${cause}; see general.peers`);
  });
  server.on("error", (error) => log.warn(`Cannot accept a peer: ${messageOf(error)}`));
  return {
    port: (server.address() as { port: number }).port,
    close() {
      server.close();
      for (const socket of strangers) socket.destroy();
    },
  };
}

function readExactly(socket: Socket, length: number): Promise<string> {
  return new Promise((resolve, reject) => {
    const read = (): void => {
      const bytes = socket.read(length) as Buffer | null;
      if (!bytes) return;
      socket.off("readable", read);
      resolve(bytes.toString("latin1"));
    };
    socket.on("readable", read).on("close", () => reject(new Error("it hung up")));
  });
}
