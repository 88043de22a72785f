// What the page and the server agree on, besides the API itself.
import type { Tone } from "./wording.ts";

export const SOCKET_PATH = "/api";
/** With `?NONCE`, it gives the current link, encrypted. */
export const LINK_PATH = "/link";
export const SUBPROTOCOL = "vhotplug";
/** The token is offered as a second subprotocol: the one header that a page may set, and no part of the URL. */
export const TOKEN_PREFIX = "token.";

/** A page cannot see why an upgrade was refused, so these are sent as WebSocket close codes. */
export const CLOSE_BAD_TOKEN = 4401;
export const CLOSE_TOO_MANY = 4429;

export interface Activity {
  /** Counts up for as long as the daemon runs. */
  number: number;
  /** Milliseconds since the epoch. */
  at: number;
  tone: Tone;
  /** A device's or VM's name. It quotes the device, as `detail` may. */
  subject: string;
  happened: string;
  detail: string;
}

export const MAX_ACTIVITY = 100;

/** The one event that only the console has. The first tells what happened before the page was opened. */
export interface ActivityEvent {
  event: "console_activity";
  entries: Activity[];
  /** In the first, for a page at the host name of the link. */
  key?: string;
}
