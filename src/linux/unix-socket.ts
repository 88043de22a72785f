export const AF_UNIX = 1;
/** The longest path that fits in a socket's address. Node cuts a longer one short without an error. */
export const MAX_SOCKET_PATH_BYTES = 107;

/** A `struct sockaddr_un`. */
export function unixAddress(path: string): Buffer {
  return Buffer.concat([Buffer.of(AF_UNIX, 0), Buffer.from(path)]);
}
