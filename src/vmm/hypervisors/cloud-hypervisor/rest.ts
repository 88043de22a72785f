import { once } from "node:events";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { Failure } from "../../../common/failure.ts";
import { parseJson } from "../../../common/text.ts";
import { peerCredentials } from "../../../linux/sockets/peer.ts";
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

/** A PCI bus has 32 slots, and the host bridge takes one. */
const DEVICE_SLOTS = 31;

interface Entry {
  id?: string | null;
  path?: string | null;
  readonly?: boolean;
}

/** A card has a PCI address of its own, and a disk has a parent that does. */
interface TreeNode {
  pci_bdf?: string | null;
  parent?: string | null;
}

interface VmInfoReply {
  state: string;
  config: {
    devices?: Entry[] | null;
    disks?: Entry[] | null;
    landlock_enable?: boolean;
    vsock?: { socket?: string } | null;
  };
  device_tree: Record<string, TreeNode | null> | null;
}

export interface VmInfo {
  /** False before boot and after shutdown, when devices are only in the config. */
  booted: boolean;
  /** By id. An entry leaves this as soon as its removal is asked for. */
  configured: Map<string, { kind: "pci" | "block"; path: string; writable: boolean }>;
  /** An id leaves this only when the guest has ejected the device. */
  plugged: Set<string>;
  /** The guest's first PCI bus, where devices are added, has no free slot. */
  full: boolean;
  /** The process may open only the paths that it was given at its start. */
  landlock: boolean;
  vsockSocket: string | undefined;
}

/** Null when the process has no VM yet, for which releases before v53 answer 500 like any other error. */
export async function readVmInfo(rest: RestClient): Promise<VmInfo | null> {
  const reply = await rest.call("vm.info");
  if (reply.status === 404 || (reply.status === 500 && /not ?created/i.test(reply.text))) return null;
  const { state, config, device_tree } = rest.parse<VmInfoReply>("vm.info", reply);
  if (typeof state !== "string" || !config) throw new Failure("vm_refused", "vm.info lacks the VM's state or config");
  const booted = state !== "Created" && state !== "Shutdown";
  const configured: VmInfo["configured"] = new Map();
  for (const [kind, entries] of [["pci", config.devices] as const, ["block", config.disks] as const]) {
    for (const entry of Array.isArray(entries) ? entries : []) {
      if (typeof entry?.id !== "string") continue;
      configured.set(entry.id, { kind, path: String(entry.path), writable: kind === "block" && !entry.readonly });
    }
  }
  const nodes = booted ? Object.entries(device_tree ?? {}) : [];
  // A disk that was refused for want of a slot stays in the tree, on no bus, and cannot be removed.
  const plugged = new Set(nodes.filter(([, node]) => node?.pci_bdf || node?.parent).map(([id]) => id));
  const usedSlots = nodes.filter(([, node]) => String(node?.pci_bdf).startsWith("0000:")).length;
  const landlock = config.landlock_enable === true;
  return { booted, configured, plugged, full: usedSlots >= DEVICE_SLOTS, landlock, vsockSocket: config.vsock?.socket };
}
