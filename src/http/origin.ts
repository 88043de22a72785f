import type { IncomingMessage } from "node:http";
import { isIPv6 } from "node:net";

const LOOPBACK_NAMES = ["localhost", "127.0.0.1", "[::1]"];
const HOST_HEADER = /^(\[[\da-f:.]+\]|[\w.-]+)(:\d{1,5})?$/;

/** An address or name as a URL has it. */
export function urlHost(address: string): string {
  const plain = address.toLowerCase().replace(/^::ffff:(?=\d+\.)/, "");
  return isIPv6(plain) ? `[${plain}]` : plain;
}

export function isLoopback(address: string): boolean {
  return /^(127\.|\[::1\]$|localhost$)/.test(urlHost(address));
}

/**
 * Stops DNS rebinding, where a web page points a name of its own at this machine. Any port is accepted, since a tunnel
 * changes it, unless the entry in `names` has one.
 */
export function hasKnownHost(request: IncomingMessage, names: readonly string[]): boolean {
  const [withPort, name] = HOST_HEADER.exec(request.headers.host?.toLowerCase() ?? "") ?? [];
  if (name === undefined) return false;
  const known = [...LOOPBACK_NAMES, request.socket.localAddress ?? "", ...names].map(urlHost);
  return name.endsWith(".localhost") || known.some((entry) => entry === name || entry === withPort);
}

/** Browsers let any page open a WebSocket to anywhere, but say which page it was. */
export function isFromOwnPage({ headers }: IncomingMessage): boolean {
  const host = headers.host?.toLowerCase();
  return [`http://${host}`, `https://${host}`].includes(headers.origin?.toLowerCase() ?? "");
}
