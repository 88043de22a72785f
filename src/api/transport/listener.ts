import type { Socket } from "node:net";
import type { Log } from "../../common/log.ts";
import type { ApiConfig } from "../../model/config.ts";
import type { Peer } from "../access/access.ts";

export interface SocketAccess {
  uid: number;
  gid: number;
  mode: number;
}

export interface ListenerContext {
  log: Log;
  accept(socket: Socket, peer: Peer): void;
  /** Of each Unix socket, by path. It is kept here because connections can outlive their listener. */
  socketAccess: Map<string, SocketAccess>;
}

/** One open transport. Closing it leaves its connections alone. */
export interface Listener {
  /** Takes the settings that can change while the address stays. */
  configure?(api: ApiConfig): void;
  /** Nobody can reach it any more, as when its socket file was removed. */
  isLost?(): boolean;
  close(): void;
}
