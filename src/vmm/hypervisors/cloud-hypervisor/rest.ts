import { once } from "node:events";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { Failure } from "../../../common/failure.ts";
import { parseJson } from "../../../common/text.ts";
import { peerCredentials } from "../../../linux/peer.ts";
import { noAnswer } from "../../shared/failures.ts";
import type { VmmWatch } from "../../shared/vmm-watch.ts";

const MAX_REPLY_BYTES = 4 << 20;

export interface Reply {
  ok: boolean;
  status: number;
  text: string;
}

/** cloud-hypervisor's REST API, with a connection for each request. */
export class RestClient {
  constructor(
    private readonly vmName: string,
    private readonly watch: VmmWatch,
    private readonly timeoutMs: number,
  ) {}

  /** A GET, or a PUT if there is a body. Resolves with whatever status comes. */
  async call(endpoint: string, body?: object): Promise<Reply> {
    const signal = AbortSignal.timeout(this.timeoutMs);
    const request = httpRequest({
      socketPath: this.watch.socket,
      path: `/api/v1/${endpoint}`,
      method: body ? "PUT" : "GET",
      headers: body ? { "Content-Type": "application/json" } : {},
      agent: false,
      signal,
    });
    request.on("socket", (socket) => socket.once("connect", () => this.watch.connectedTo(peerCredentials(socket).pid)));
    // An error during the reply also ends the reading of it.
    request.on("error", () => {}).end(body && JSON.stringify(body));
    try {
      return await this.read((await once(request, "response"))[0]);
    } catch (error) {
      if (signal.aborted) throw noAnswer(this.vmName, this.timeoutMs);
      throw error instanceof Failure ? error : this.watch.connectFailure(error);
    }
  }

  /** The object in a reply. The peer may send anything, so each field is optional. */
  parse<T>(endpoint: string, reply: Reply): Partial<T> {
    if (!reply.ok) throw this.refusal(endpoint, reply);
    const value = parseJson(reply.text);
    if (typeof value === "object" && value !== null) return value;
    throw new Failure("vm_refused", `${this.vmName} did not answer ${endpoint} as cloud-hypervisor does`);
  }

  /** From v47 an error is a JSON list of causes, and before that plain text. */
  refusal(endpoint: string, { status, text }: Reply): Failure {
    const causes = parseJson(text);
    const said = (Array.isArray(causes) ? causes.join(": ") : text.trim()).slice(0, 500) || `status ${status}`;
    return new Failure(status === 429 ? "vm_not_ready" : "vm_refused", `${this.vmName} refused ${endpoint}: ${said}`);
  }

  private async read(response: IncomingMessage): Promise<Reply> {
    const chunks: Buffer[] = [];
    let size = 0;
    for await (const chunk of response as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > MAX_REPLY_BYTES) throw new Failure("vm_refused", `${this.vmName} sent a reply of more than 4 MiB`);
      chunks.push(chunk);
    }
    const status = response.statusCode ?? 0;
    return { ok: status >= 200 && status < 300, status, text: Buffer.concat(chunks).toString() };
  }
}
