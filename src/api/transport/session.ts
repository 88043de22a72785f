import { asFailure, Failure } from "../../common/failure.ts";
import { asciiJson } from "../../common/text.ts";
import { ALL_PERMISSIONS } from "../../model/config.ts";
import type { Access, Client } from "../access/client.ts";
import { isToken } from "../access/token.ts";
import { dispatch } from "../actions/actions.ts";
import type { ApiContext, Call } from "../actions/call.ts";
import type { EventHub, Subscriber } from "../events.ts";
import type { FailedReply, RequestId } from "../protocol/messages.ts";
import { checkFields, parseEnvelope } from "../protocol/request.ts";

/** Of one connection, received and not yet answered. */
export const MAX_PENDING_REQUESTS = 64;
/** Sent to one connection and not yet read by it. */
export const MAX_BACKLOG_BYTES = 1024 * 1024;

export interface SessionContext extends ApiContext, Pick<Call, "configProblem" | "history"> {
  events: EventHub;
  token(): string | null;
}

export function failedReply({ message, code, details }: Failure): FailedReply {
  return { result: "failed", error: message, code, ...details };
}

/** One client's conversation, whatever carries it. */
export class ApiSession implements Subscriber {
  private provenToken: string | null = null;
  private pending = 0;
  private warned = false;
  private closed = false;
  private disconnected = false;
  private revoked = false;
  private readonly closeListeners: (() => void)[] = [];

  constructor(
    private readonly context: SessionContext,
    private readonly client: Client,
  ) {}

  /** Resolves once the reply is sent; wait for that to keep replies in order. Null is a line that was too long. */
  async receive(line: string | null): Promise<void> {
    if (this.disconnected) return;
    let id: RequestId | undefined;
    this.pending++;
    try {
      const message = parseEnvelope(line);
      id = message.id ?? undefined;
      if (this.pending > MAX_PENDING_REQUESTS) {
        throw new Failure("limit_exceeded", `${MAX_PENDING_REQUESTS} requests are unanswered; wait for their replies`);
      }
      if (message.token && !this.offerToken(message.token)) {
        this.send({ ...failedReply(new Failure("permission_denied", "the token is wrong")), id });
        this.disconnect("it sent a wrong token");
        return;
      }
      await this.context.ready;
      const request = checkFields(message);
      const call = { ...this.context, client: this.client, session: this, access: this.access() };
      const payload = await dispatch(call, request);
      this.send({ result: "ok", ...payload, id });
      // Only now, since clients take the first line after a request for its reply.
      if (request.action === "enable_notifications" && !this.closed) this.context.events.add(this, request);
    } catch (error) {
      this.fail(asFailure(error), id);
    } finally {
      this.pending--;
    }
    this.endIfRevoked();
  }

  /** The client is gone: it gets no more events. */
  close(): void {
    this.closed = true;
    this.context.events.remove(this);
    for (const listener of this.closeListeners.splice(0)) listener();
  }

  whenClosed(listener: () => void): void {
    if (this.closed) listener();
    else this.closeListeners.push(listener);
  }

  /** Its rights end now. It is dropped after the reply that it is waiting for, which may be to this very reload. */
  revoke(): void {
    this.revoked = true;
    this.endIfRevoked();
  }

  /** It has not shown the token, and no request of it is running. */
  isIdleWithoutToken(): boolean {
    return this.pending === 0 && !this.hasToken();
  }

  private endIfRevoked(): void {
    if (this.revoked && this.pending === 0 && !this.disconnected) this.disconnect("the new config does not admit it");
  }

  private hasToken(): boolean {
    return this.provenToken !== null && this.provenToken === this.context.token();
  }

  access(): Access {
    const access = this.client.access();
    if (this.revoked) return { ...access, permissions: [] };
    return this.hasToken() ? { ...access, permissions: ALL_PERMISSIONS } : access;
  }

  /** False for a wrong token. Where none is set, any is ignored. */
  private offerToken(offered: string): boolean {
    const token = this.context.token();
    if (token === null) return true;
    this.provenToken = isToken(offered, token) ? token : null;
    return this.provenToken !== null;
  }

  private fail(failure: Failure, id: RequestId | undefined): void {
    const { log } = this.context;
    const message = `Refused a request of ${this.client.name}: ${failure.message}`;
    if (failure.code === "internal") log.error(message);
    else if (failure.code === "permission_denied" && !this.warned) log.warn(message);
    else log.debug(message);
    this.warned ||= failure.code === "permission_denied";
    this.send({ ...failedReply(failure), id });
  }

  send(message: object): void {
    if (this.closed) return;
    if (this.client.backlog() > MAX_BACKLOG_BYTES) this.disconnect(`it left ${MAX_BACKLOG_BYTES} bytes unread`);
    else this.client.send(asciiJson(message));
  }

  private disconnect(reason: string): void {
    this.context.log.warn(`Disconnected ${this.client.name}: ${reason}`);
    this.disconnected = true;
    this.close();
    this.client.drop();
  }
}
