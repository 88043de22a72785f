// The device's machine: it calls the machines that it has joined, and asks them about their VMs.
import { asFailure, errnoOf, Failure } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { Timer } from "../common/timer.ts";
import { withTimeout } from "../common/wait.ts";
import { isStorage, type UsbDevice } from "../model/device.ts";
import { Link } from "./link.ts";
import { HANDSHAKE_MS, REFUSALS } from "./protocol.ts";
import { type RelayEnvironment, Relays, randomHex, type Stream } from "./relays.ts";
import type { Answer, Pair, Request, Welcome } from "./schema.ts";
import { call, INVITATION, parseAddress, whyUnreachable } from "./tcp.ts";
import { secure } from "./tls.ts";
import { isAnswer, isWelcome } from "./validators.generated.js";

/** Longer than any timeout of a hypervisor there. */
const ANSWER_MS = 40_000;
const RETRY_MS = 1000;

type Question = Request extends infer One ? (One extends Request ? Omit<One, "id"> : never) : never;

/** The other machine cannot be asked. */
export class Unreachable extends Failure {
  constructor(name: string, why: string) {
    super("vm_not_ready", `${name} cannot be reached: ${why}`);
  }
}

/** Trades the secret of an invitation for a pair's key. `isLocal` if the address is this machine's own. */
export async function join(address: string, secret: string): Promise<{ welcome: Welcome; isLocal: boolean }> {
  const socket = await call(parseAddress(address), INVITATION).catch((error: unknown) => {
    const fix = "check the address, run `vhotplugcli peer invite` there first, and open its port in the firewall";
    throw new Failure("host_error", `${address} cannot be reached: ${whyUnreachable(error)}; ${fix}`);
  });
  const isLocal = socket.remoteAddress === socket.localAddress || socket.remoteAddress?.startsWith("127.") === true;
  const welcomed = async (): Promise<Welcome> => {
    const tls = await secure(socket, secret, "caller");
    return new Promise((resolve, reject) => new Link(tls, isWelcome, resolve).closed.then(reject));
  };
  try {
    return { welcome: await withTimeout(welcomed(), HANDSHAKE_MS, () => new Error("late")), isLocal };
  } catch {
    throw new Failure("not_allowed", `${address} refuses the secret, which is wrong, used or expired`);
  } finally {
    socket.destroy();
  }
}

/** One machine with VMs. It is called when it is asked something, and again and again only while a device needs it. */
export class Server {
  /** Why there is no link. */
  problem: string | null = "it has not been called yet";
  private link: Link<Answer, Request> | null = null;
  private address = { host: "", port: 0 };
  private calling: Promise<void> | null = null;
  private isRetrying = false;
  private readonly timer = new Timer();
  private readonly waiting = new Map<number, (answer: Answer | Failure) => void>();
  private lastId = 0;

  constructor(
    public pair: Pair,
    private readonly sender: Sender,
    private readonly log: Log,
  ) {}

  /** Rejects with `Unreachable`, or with the refusal. */
  async ask<Is extends Answer["is"]>(question: Question, expected: Is): Promise<Extract<Answer, { is: Is }>> {
    const { name } = this.pair;
    await this.connect();
    const { link } = this;
    if (!link) throw new Unreachable(name, this.problem ?? "");
    const id = ++this.lastId;
    const late = setTimeout(() => link.close("its daemon does not answer"), ANSWER_MS);
    const answer = await new Promise<Answer | Failure>((resolve) => {
      this.waiting.set(id, resolve);
      link.send({ ...question, id });
    });
    clearTimeout(late);
    this.waiting.delete(id);
    if (answer instanceof Failure) throw answer;
    if (answer.is === expected) return answer as Extract<Answer, { is: Is }>;
    const code = answer.is === "refused" ? answer.code : "vm_refused";
    throw new Failure(code, `${name} ${REFUSALS[code]}`);
  }

  /** Does not wait for a machine that is being retried, so a dead one holds up no question to the others. */
  async connect(): Promise<void> {
    if (!this.link && !this.isRetrying) await this.call();
  }

  /** `fd` is the device's node. */
  async send(device: UsbDevice, fd: number, vm: string): Promise<Stream> {
    const label = device.label.slice(0, 256);
    const facts = { label, speed: device.speed, isStorage: isStorage(device) };
    const { ticket, key } = await this.ask({ ask: "plug", vm, ...facts }, "plugged");
    const wire = await call(this.address, ticket).catch((error: unknown) => {
      throw new Unreachable(this.pair.name, whyUnreachable(error));
    });
    const stream = { id: randomHex(8), pairId: this.pair.id, vm, label, deviceId: device.id };
    await this.sender.relays.start(stream, wire, fd, key);
    // The pair may have been removed meanwhile.
    await this.sender.endForbidden();
    return stream;
  }

  retry(): void {
    if (this.link || this.isRetrying || this.calling) return;
    this.isRetrying = true;
    this.timer.set(RETRY_MS, async () => {
      const isNeeded = this.pair.vms.some((vm) => this.sender.isNeeded(vm));
      if (isNeeded) await this.call();
      this.isRetrying = false;
      if (isNeeded) this.retry();
    });
  }

  close(): void {
    this.timer.close();
    this.link?.close();
  }

  private call(): Promise<void> {
    this.calling ??= this.open()
      .catch((error: unknown) => {
        this.problem = whyUnreachable(error);
      })
      .finally(() => {
        this.calling = null;
        this.retry();
      });
    return this.calling;
  }

  private async open(): Promise<void> {
    const { name, id, key } = this.pair;
    const socket = await call(parseAddress(name), id);
    // A stream must reach this very machine, also if its name has several addresses.
    this.address = { host: socket.remoteAddress ?? "", port: socket.remotePort ?? 0 };
    const tls = await secure(socket, key, "caller").catch((error: unknown) => {
      throw errnoOf(error) ? new Error("it refuses this machine; if the pair was removed there, pair again") : error;
    });
    const link = new Link<Answer, Request>(tls, isAnswer, (answer) => {
      if (answer.is !== "changed") this.waiting.get(answer.id)?.(answer);
      else if (this.pair.vms.includes(answer.vm)) this.sender.changed([answer.vm]);
    });
    if (this.timer.closed) return link.close();
    this.link = link;
    this.problem = null;
    this.log.info(`Connected to ${name}`);
    void link.closed.then((why) => {
      this.link = null;
      this.problem = why;
      for (const resolve of this.waiting.values()) resolve(new Unreachable(name, why));
      if (this.timer.closed) return;
      this.log.warn(`Lost the connection to ${name}: ${why}`);
      this.retry();
      this.sender.changed(this.pair.vms);
    });
    this.sender.changed(this.pair.vms);
  }
}

/** What one machine says of a VM: the id of its run, or why it does not run there. */
export type Sighting = { server: Server } & ({ run: string; failure?: never } | { run?: never; failure: Failure });

interface Watcher {
  /** The VM's name on the other machines, and on this one. */
  vm: string;
  name: string;
  changed(): void;
}

interface SenderEnvironment extends RelayEnvironment {
  isWanted(name: string): boolean;
  /** Whether it is the VM that this name has stood for so far. */
  recognizes(pairId: string, vm: string, identity: string | undefined): boolean;
}

export class Sender {
  readonly relays: Relays;
  readonly servers = new Map<string, Server>();
  private readonly watchers = new Set<Watcher>();

  constructor(private readonly environment: SenderEnvironment) {
    this.relays = new Relays(environment, ({ vm }) => this.changed([vm]));
  }

  configure(pairs: readonly Pair[]): Promise<void> {
    const earlier = new Map(this.servers);
    this.servers.clear();
    for (const pair of pairs) {
      const server = earlier.get(pair.id) ?? new Server(pair, this, this.environment.log);
      earlier.delete(pair.id);
      this.servers.set(pair.id, Object.assign(server, { pair }));
    }
    for (const server of earlier.values()) server.close();
    for (const { changed } of this.watchers) changed();
    return this.endForbidden();
  }

  endForbidden(): Promise<void> {
    return this.relays.keepOnly([...this.servers.values()].map(({ pair }) => pair));
  }

  /** Asks each machine that may have the VM. Never rejects. */
  locate(vm: string): Promise<Sighting[]> {
    const ask = (server: Server): Promise<Sighting> =>
      server.ask({ ask: "state", vm }, "running").then(
        ({ run, identity }) => {
          const { id, name, vms } = server.pair;
          if (this.environment.recognizes(id, vm, identity)) return { server, run };
          const fix = `to accept it, run: vhotplugcli peer set ${name} --vm ${vms.join(",")}`;
          return { server, failure: new Failure("not_allowed", `${name} has another VM named ${vm}; ${fix}`) };
        },
        (error: unknown) => ({ server, failure: asFailure(error) }),
      );
    return Promise.all(this.serversOf(vm).map(ask));
  }

  watch(watcher: Watcher): () => void {
    this.watchers.add(watcher);
    return () => this.watchers.delete(watcher);
  }

  changed(vms: readonly string[]): void {
    for (const { vm, changed } of this.watchers) if (vms.includes(vm)) changed();
  }

  isNeeded(vm: string): boolean {
    return [...this.watchers].some((watcher) => watcher.vm === vm && this.environment.isWanted(watcher.name));
  }

  /** A device is now meant for the VM that this machine knows by `name`. */
  wanted(name: string): void {
    for (const watcher of this.watchers) {
      if (watcher.name === name) for (const server of this.serversOf(watcher.vm)) server.retry();
    }
  }

  close(): void {
    this.relays.close();
    for (const server of this.servers.values()) server.close();
  }

  private serversOf(vm: string): Server[] {
    return [...this.servers.values()].filter(({ pair }) => pair.vms.includes(vm));
  }
}
