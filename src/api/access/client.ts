import type { Permission } from "../../model/config.ts";

/** `prompt` is the part of `answer` that deals with open prompts. */
export const MAY_ANSWER_PROMPTS: readonly Permission[] = ["prompt", "answer"];

export interface Access {
  permissions: readonly Permission[];
  /** The client is this guest, and deals only with the devices that a rule allows for it. */
  onlyVm?: string;
}

export function hasAny({ permissions }: Access, anyOf: readonly Permission[]): boolean {
  return anyOf.some((permission) => permissions.includes(permission));
}

/** The other end of a session, on whatever transport. */
export interface Client {
  /** For the log, such as `uid 1000 (pid 4242)`. */
  name: string;
  /** Asked for each request and event, so that a reload takes effect on open connections. */
  access(): Access;
  /** Ends a refusal. */
  howToGrant?(permission: Permission): string;
  /** One reply or event: JSON in ASCII, without a newline. */
  send(line: string): void;
  /** Bytes that were sent and have not left the daemon yet. */
  backlog(): number;
  /** Ends the connection at once. */
  drop(): void;
}
