import type { Permission } from "../config/config.ts";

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
  /** Requests run side by side, and the client tells the replies apart by `id`. */
  unordered?: boolean;
  /** One reply or event: JSON in ASCII, without a newline. */
  send(line: string): void;
  /** Bytes that were sent and have not left the daemon yet. */
  backlog(): number;
  /** Ends the connection at once. */
  drop(): void;
}

export interface Session {
  /** One request. Null stands for one that was too long to keep. */
  receive(line: string | null): void;
  /** Resolves when every request so far has its reply. */
  idle(): Promise<void>;
  /** The client is gone. Requests that have arrived still run. */
  close(): void;
}

export interface SessionSource {
  openSession(client: Client): Session;
}
