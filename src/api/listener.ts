import type { Socket } from "node:net";
import type { Log } from "../common/log.ts";
import type { ApiConfig } from "../model/config.ts";
import type { Peer } from "./access.ts";

export interface ListenerContext {
  log: Log;
  accept(socket: Socket, peer: Peer): void;
}

/** One open transport. Closing it leaves its connections alone. */
export interface Listener {
  /** Takes the settings that can change while the address stays. */
  configure?(api: ApiConfig): void;
  close(): void;
}
