// libvirt's own client library blocks a thread for each call, so one frozen domain could hold up the others.
import { Failure, messageOf } from "../../../common/failure.ts";
import { Batches, SerialQueue } from "../../../common/serial-queue.ts";
import { Timer } from "../../../common/timer.ts";
import { withTimeout } from "../../../common/wait.ts";
import { noAnswer } from "../../shared/failures.ts";
import { endpointOf, SYSTEM_URI } from "./address.ts";
import { Channel, type DomainRef, LibvirtError, type Reader } from "./rpc.ts";

/** From libvirt's src/remote/remote_protocol.x. */
export const PROCEDURES = {
  open: 1,
  xml: 14,
  authList: 66,
  authPolkit: 70,
  version: 157,
  attach: 160,
  state: 212,
  control: 229,
  list: 273,
  subscribe: 316,
  detach: 392,
} as const;
/** The id to subscribe to, and the procedure that brings it. At a reboot, a guest loses what it had by USB/IP. */
export const EVENTS = {
  lifecycle: [0, 318],
  reboot: [1, 319],
  deviceRemoved: [15, 333],
  deviceAdded: [19, 354],
  removalFailed: [22, 367],
} as const;
const AUTH_POLKIT = 2;
const ONLY_RUNNING = 1;
/** libvirt stops reading a socket that has five calls under way, as when each waits for a frozen domain. */
const CALLS_PER_SOCKET = 4;
/** libvirt finishes a slower job without us. */
const TIMEOUT_MS = 15_000;

/** Gets the domain of an event, or null when events may have been missed. */
type Listener = (domain: DomainRef | null, isLifecycle: boolean) => void;

interface Line {
  channel: Channel;
  ready: Promise<void>;
  users: number;
}

const connections = new Map<string, Connection>();

/** A read-only connection needs no password, but changes nothing. */
export function connectionTo(uri = SYSTEM_URI, readOnly = false): Connection {
  const key = `${readOnly} ${uri.replace("+unix://", "://")}`;
  const connection = connections.get(key) ?? new Connection(uri, readOnly);
  connections.set(key, connection);
  return connection;
}

export function inTime<T>(answer: Promise<T>, onLate?: () => void): Promise<T> {
  return withTimeout(answer, TIMEOUT_MS, () => {
    onLate?.();
    return noAnswer("libvirt", TIMEOUT_MS);
  });
}

/** One socket for all who use a URI, open while anyone listens or asks. More are opened only while it is full. */
export class Connection {
  private readonly listeners = new Set<Listener>();
  private readonly lines = new Set<Line>();
  /** The one that brings events. */
  private main: Line | undefined;
  private wasLost = false;
  private readonly reconnect = new Timer();
  private readonly lists = new Batches(new SerialQueue(), Infinity, () =>
    this.use((channel) => listDomains(channel, 0)),
  );
  private readonly runningLists = new Batches(new SerialQueue(), Infinity, () =>
    this.use((channel) => listDomains(channel, ONLY_RUNNING)),
  );

  constructor(
    private readonly uri: string,
    private readonly readOnly: boolean,
  ) {}

  /** Those who ask together share one call. */
  domains({ onlyRunning = false } = {}): Promise<DomainRef[]> {
    return (onlyRunning ? this.runningLists : this.lists).add(null);
  }

  /** 10004000 for 10.4.0. */
  version(): Promise<number> {
    return inTime(this.use(async (channel) => (await channel.call(PROCEDURES.version)).long()));
  }

  /** Until the returned function is called. */
  watch(listener: Listener): () => void {
    this.listeners.add(listener);
    this.connect();
    return () => {
      this.listeners.delete(listener);
      this.closeUnused();
    };
  }

  /** `work` must make one call at a time. */
  async use<T>(work: (channel: Channel) => Promise<T>): Promise<T> {
    this.main ??= this.open(true);
    const { main } = this;
    const line = [main, ...this.lines].find(({ users }) => users < CALLS_PER_SOCKET) ?? this.open(false);
    line.users++;
    try {
      await Promise.all([main.ready, line.ready]);
      return await work(line.channel);
    } finally {
      line.users--;
      this.closeUnused();
    }
  }

  private connect(): void {
    // Whoever asks about a domain gets the reason.
    if (this.listeners.size > 0 && !this.main) this.use(async () => {}).catch(() => {});
  }

  private closeUnused(): void {
    const isIdle = this.listeners.size === 0 && [...this.lines].every(({ users }) => users === 0);
    if (isIdle) this.reconnect.clear();
    if (isIdle) this.main = undefined;
    for (const line of this.lines) {
      if (line.users > 0 || line === this.main) continue;
      this.lines.delete(line);
      line.channel.close();
    }
  }

  private open(isMain: boolean): Line {
    const { socket, name } = endpointOf(this.uri, this.readOnly);
    const channel = new Channel(socket, (procedure, message) => this.onEvent(procedure, message));
    const lose = (): void => {
      this.lines.delete(line);
      channel.close();
      if (this.main !== line) return;
      this.main = undefined;
      if (this.listeners.size > 0) this.reconnect.retry(() => this.connect());
      this.setLost(true);
    };
    const greet = async (): Promise<void> => {
      const methods = await channel.call(PROCEDURES.authList);
      if (methods.int() > 0 && methods.int() === AUTH_POLKIT) await channel.call(PROCEDURES.authPolkit);
      await channel.call(PROCEDURES.open, [1, name, Number(this.readOnly)]);
      if (!isMain) return;
      for (const [id] of Object.values(EVENTS)) await channel.call(PROCEDURES.subscribe, [id, 0]);
      this.reconnect.reset();
      this.setLost(false);
    };
    const ready = greet().catch((error: unknown) => {
      lose();
      if (!(error instanceof LibvirtError)) throw error;
      throw new Failure("vm_unresponsive", `libvirt refuses a connection to ${name}: ${messageOf(error)}`);
    });
    const line = { channel, ready, users: 0 };
    this.lines.add(line);
    void channel.closed.then(lose);
    return line;
  }

  private setLost(isLost: boolean): void {
    if (this.wasLost === isLost) return;
    this.wasLost = isLost;
    for (const listener of this.listeners) listener(null, true);
  }

  private onEvent(procedure: number, message: Reader): void {
    if (!Object.values(EVENTS).some(([, known]) => known === procedure)) return;
    // The number of the subscription.
    message.int();
    const domain = message.domain();
    for (const listener of this.listeners) listener(domain, procedure === EVENTS.lifecycle[1]);
  }
}

async function listDomains(channel: Channel, flags: number): Promise<DomainRef[]> {
  const reply = await channel.call(PROCEDURES.list, [1, flags]);
  const domains = [];
  for (let left = reply.int(); left > 0; left--) domains.push(reply.domain());
  return domains;
}
