// What the page and the server agree on, besides the API itself.

export const SOCKET_PATH = "/api";
/** With `?NONCE`, it gives the current link, encrypted. */
export const LINK_PATH = "/link";
export const SUBPROTOCOL = "vhotplug";
/** The token is offered as a second subprotocol: the one header that a page may set, and no part of the URL. */
export const TOKEN_PREFIX = "token.";

/** A page cannot see why an upgrade was refused, so these are sent as WebSocket close codes. */
export const CLOSE_BAD_TOKEN = 4401;
export const CLOSE_TOO_MANY = 4429;

/** The first message, and the one event that only the console has. */
export interface Greeting {
  event: "console_greeting";
  /** For a page at the host name of the link. */
  key?: string;
}
