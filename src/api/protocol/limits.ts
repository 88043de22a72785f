export const MAX_LINE_BYTES = 16 * 1024;
export const MAX_NESTING = 8;
/** Of one connection, received and not yet answered. */
export const MAX_PENDING_REQUESTS = 64;
/** Sent to one connection and not yet read by it. */
export const MAX_BACKLOG_BYTES = 1024 * 1024;
/** Of one transport. A user or guest that the config names gets in beyond it. */
export const MAX_CONNECTIONS = 256;
/** Of one user, address or guest. */
export const MAX_CONNECTIONS_PER_PEER = 64;
