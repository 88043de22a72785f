import type { Socket } from "node:net";
import { connect, createServer, type TLSSocket } from "node:tls";
import { withTimeout } from "../common/wait.ts";
import { CIPHER, HANDSHAKE_MS, IDENTITY } from "./protocol.ts";

/** No certificate is trusted. */
const OPTIONS = { minVersion: "TLSv1.3" as const, ciphers: CIPHER, ca: [] };

/**
 * TLS 1.3 with a pre-shared key, given in hex. The side that listened is the TLS client: the caller is then silent
 * after its greeting, so the listener can pass the socket to another process with nothing left unread.
 */
export function secure(socket: Socket, key: string, side: "caller" | "listener"): Promise<TLSSocket> {
  const psk = Buffer.from(key, "hex");
  const handshake = new Promise<TLSSocket>((resolve, reject) => {
    // OpenSSL counts a handshake with a pre-shared key as a resumed session.
    const finish = (tls: TLSSocket): void => (tls.isSessionReused() ? resolve(tls) : reject(new Error("no key")));
    socket.on("error", reject).on("close", () => reject(Object.assign(new Error("it hung up"), { code: "EPIPE" })));
    if (side === "caller") {
      // A server for each connection, so that no ticket of an earlier session can stand in for the key.
      const server = createServer({ ...OPTIONS, pskCallback: () => psk }, (tls) => finish(tls.on("error", reject)));
      server.on("tlsClientError", reject).emit("connection", socket);
    } else {
      const tls = connect({ ...OPTIONS, socket, pskCallback: () => ({ psk, identity: IDENTITY }) });
      tls.on("secureConnect", () => finish(tls)).on("error", reject);
    }
  });
  return withTimeout(handshake, HANDSHAKE_MS, () => new Error("it does not answer")).catch((error: unknown) => {
    socket.destroy();
    throw error;
  });
}
