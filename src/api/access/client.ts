import type { Permission } from "../../model/config.ts";

export const ALL_PERMISSIONS: readonly Permission[] = ["list", "listen", "control", "status", "answer", "admin"];

export interface Access {
  permissions: readonly Permission[];
  /** The client is this guest, and deals only with the devices that a rule allows for it. */
  onlyVm?: string;
}

/** The other end of a session, on whatever transport. */
export interface Client {
  /** For the log, such as `uid 1000 (pid 4242)`. */
  name: string;
  /** Asked for each request and event, so that a reload takes effect on open connections. */
  access(): Access;
  /** One reply or event: JSON in ASCII, without a newline. */
  send(line: string): void;
  /** Bytes that were sent and have not left the daemon yet. */
  backlog(): number;
  /** Ends the connection at once. */
  drop(): void;
}

export interface Session {
  /**
   * Starts one request, and resolves once its reply is sent; wait for that to keep replies in order.
   * Null stands for a line that was too long to keep.
   */
  receive(line: string | null): Promise<void>;
  /** The client is gone: it gets no more events. */
  close(): void;
}

export interface SessionSource {
  openSession(client: Client): Session;
}
