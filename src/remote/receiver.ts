// The VM's machine: it tells its peers whether their VMs run, and plugs their streams in.
import { createHash } from "node:crypto";
import { closeSync } from "node:fs";
import type { Socket } from "node:net";
import { isDeepStrictEqual } from "node:util";
import { asFailure, Failure, messageOf } from "../common/failure.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import type { Settings, VmConfig } from "../model/config.ts";
import type { UsbStreams } from "../model/usb-stream.ts";
import { vmOf } from "../policy/answers.ts";
import { Link } from "./link.ts";
import { identityIn } from "./pairs.ts";
import {
  HANDSHAKE_MS,
  MAX_HANDSHAKES_PER_SECOND,
  MAX_OPEN_REQUESTS,
  MAX_STREAMS,
  REFUSALS,
  rateLimit,
} from "./protocol.ts";
import { type RelayEnvironment, Relays, randomHex, type Stream } from "./relays.ts";
import type { Answer, Pair, Refusal, Request } from "./schema.ts";
import { secure } from "./tls.ts";
import { isRequest } from "./validators.generated.js";

/** The part of a back end that is used here. */
interface StreamBackend {
  streams?: UsbStreams;
  run?(): { id: string } | undefined;
  close(): void;
}

export interface ReceiverEnvironment extends RelayEnvironment {
  /** With this machine's own VMs alone. */
  local(): Pick<Settings, "vms" | "general">;
  openVm(vm: VmConfig, changed: () => void): Promise<StreamBackend>;
}

interface OpenVm {
  config: VmConfig;
  backend: Promise<StreamBackend>;
  /** Its routine removes dead entries. */
  queue: SerialQueue;
  isPortAwaited?: boolean;
  lastProblem?: string;
}

/** An entry in a VM, which waits for the peer to call with its ticket. */
interface Offer extends Stream {
  key: string;
  fd: number;
  expiry: NodeJS.Timeout;
}

export class Receiver {
  readonly relays: Relays;
  /** By the pair's id. */
  readonly links = new Map<string, Link<Request, Answer>>();
  private pairs: readonly Pair[] = [];
  /** By their present names, which a pair may not know. */
  private readonly vms = new Map<string, OpenVm>();
  /** By ticket. */
  private readonly offers = new Map<string, Offer>();
  private readonly mayShakeHands = rateLimit(MAX_HANDSHAKES_PER_SECOND);
  private readonly openRequests = new Map<string, number>();

  constructor(private readonly environment: ReceiverEnvironment) {
    this.relays = new Relays(environment, (stream) => this.tidy(stream));
  }

  /** Also for a change of this machine's VMs. Resolves once no stream is left that these pairs do not allow. */
  async configure(pairs: readonly Pair[]): Promise<void> {
    this.pairs = pairs;
    for (const [id, link] of this.links) if (!this.pair(id)) link.close("the pair was removed");
    for (const [ticket, { pairId, vm }] of this.offers) if (!this.allows(pairId, vm)) this.withdraw(ticket);
    await this.relays.keepOnly(pairs);
    const named = this.pairs.flatMap((pair) => pair.vms.map((name) => this.configOf(name, pair)));
    for (const [name, { config }] of this.vms) {
      if (!named.some((one) => isDeepStrictEqual(config, one))) void this.closeVm(name);
    }
    this.vmChanged();
  }

  /** Resolves to a warning if there is no such VM, which may yet migrate here. Rejects if it takes no streams. */
  async checkVm(name: string, pair: Pair): Promise<string[]> {
    const config = this.configOf(name) ?? this.configOf(name, pair);
    if (!config) return [`this machine has no VM named ${name} for now`];
    await this.streamsOf(this.open(config));
    return [];
  }

  /** Rejects for a caller that does not have the key that it names. */
  async admit(keyName: string, socket: Socket): Promise<void> {
    const offer = this.offers.get(keyName);
    if (offer) {
      const { key, fd, expiry: _expiry, ...stream } = offer;
      const starting = this.relays.start(stream, socket, fd, key);
      this.withdraw(keyName);
      return starting.catch((error: unknown) => this.environment.log.warn(`For ${stream.label}, ${messageOf(error)}`));
    }
    const pair = this.pair(keyName);
    if (!pair || !this.mayShakeHands()) throw new Error("it is not paired, or calls too often");
    const tls = await secure(socket, pair.key, "listener");
    if (!this.pair(pair.id)) throw new Error("its pair was removed");
    this.links.get(pair.id)?.close("it called again");
    const link: Link<Request, Answer> = new Link(tls, isRequest, (request) => void this.serve(link, pair.id, request));
    this.links.set(pair.id, link);
    this.environment.log.info(`${pair.name} has connected`);
    void link.closed.then((why) => {
      if (this.links.get(pair.id) === link) this.links.delete(pair.id);
      this.environment.log.info(`${pair.name} is no longer connected: ${why}`);
    });
  }

  /** Streams go on. */
  close(): void {
    this.pairs = [];
    this.relays.close();
    for (const link of this.links.values()) link.close();
    for (const ticket of this.offers.keys()) this.withdraw(ticket);
    for (const name of this.vms.keys()) void this.closeVm(name);
  }

  private pair(pairId: string): Pair | undefined {
    return this.pairs.find(({ id }) => id === pairId);
  }

  private allows(pairId: string, vm: string): boolean {
    return this.pair(pairId)?.vms.includes(vm) === true;
  }

  private async serve(link: Link<Request, Answer>, pairId: string, request: Request): Promise<void> {
    const { openRequests } = this;
    const count = (change: number): unknown => openRequests.set(pairId, (openRequests.get(pairId) ?? 0) + change);
    const refuse = (code: Refusal): void => link.send({ is: "refused", id: request.id, code });
    // The same whether or not there is such a VM.
    if (!this.allows(pairId, request.vm)) return refuse("not_allowed");
    if (openRequests.get(pairId) === MAX_OPEN_REQUESTS) return link.close("it has too many open requests");
    count(1);
    let vm: OpenVm | undefined;
    try {
      const config = this.configOf(request.vm, this.pair(pairId));
      if (!config) return refuse("unknown_vm");
      const opened = this.open(config);
      vm = opened;
      link.send(await opened.queue.run(() => this.answer(opened, pairId, request)));
    } catch (error) {
      const { code, message } = asFailure(error);
      refuse(Object.hasOwn(REFUSALS, code) ? (code as Refusal) : "vm_refused");
      if (!vm || code === "vm_down" || message === vm.lastProblem) return;
      Object.assign(vm, { lastProblem: message }, code === "no_free_port" && { isPortAwaited: true });
      this.environment.log[code === "vm_not_ready" ? "info" : "warn"](
        `${request.vm} takes no stream for now: ${message}`,
      );
    } finally {
      count(-1);
    }
  }

  private async answer(vm: OpenVm, pairId: string, request: Request): Promise<Answer> {
    const { id } = request;
    if (!(await this.removeDeadEntries(vm))) throw new Failure("vm_down", "it is not running");
    if (request.ask === "state") {
      const known = identityIn(this.pair(pairId), request.vm);
      const identity = known && createHash("sha256").update(known).digest("hex");
      return { is: "running", id, run: (await vm.backend).run?.()?.id ?? "-", identity };
    }

    const stream = { id: randomHex(8), pairId, vm: request.vm, label: request.label, isStorage: request.isStorage };
    const isFull = (): boolean => this.streams().filter((one) => one.pairId === pairId).length >= MAX_STREAMS;
    const full = new Failure("limit_exceeded", `its peer has ${MAX_STREAMS} streams already`);
    if (isFull()) throw full;
    const fd = await (await this.streamsOf(vm)).add(stream.id, request.speed);
    // The pair may have changed meanwhile, or another of its VMs may have taken its last stream.
    const refusal = this.allows(pairId, stream.vm) ? isFull() && full : new Failure("not_allowed", "its pair changed");
    const [ticket, key] = [randomHex(16), randomHex(32)];
    this.offers.set(ticket, { ...stream, key, fd, expiry: setTimeout(() => this.withdraw(ticket), HANDSHAKE_MS) });
    if (refusal) {
      this.withdraw(ticket);
      throw refusal;
    }
    vm.lastProblem = undefined;
    this.environment.log.info(`${this.pair(pairId)?.name} gives ${stream.label} to ${stream.vm}`);
    return { is: "plugged", id, ticket, key };
  }

  private streams(): Stream[] {
    return [...this.relays.all(), ...this.offers.values()];
  }

  private withdraw(ticket: string): void {
    const { fd, expiry, ...stream } = this.offers.get(ticket) as Offer;
    this.offers.delete(ticket);
    clearTimeout(expiry);
    closeSync(fd);
    this.tidy(stream);
  }

  /** A stream leaves its entry behind, and so does a migration or a restore. False if the VM does not run. */
  private async removeDeadEntries(vm: OpenVm): Promise<boolean> {
    const streams = await this.streamsOf(vm);
    const ids = await streams.list();
    const dead = ids?.filter((id) => !this.streams().some((stream) => stream.id === id)) ?? [];
    // QEMU refuses this during a migration.
    for (const id of dead) await streams.remove(id).catch(ignore);
    if (dead.length > 0 && vm.isPortAwaited) {
      vm.isPortAwaited = false;
      this.vmChanged(vm.config.name);
    }
    return ids !== null;
  }

  private tidy({ pairId, vm }: Stream): void {
    const config = this.configOf(vm, this.pair(pairId));
    if (config) this.open(config);
    // A pair that has been removed no longer says which VM it meant.
    for (const { queue } of this.vms.values()) void queue.runCoalesced();
  }

  /** Without a name, any may have. */
  private vmChanged(name?: string): void {
    for (const pair of this.pairs) {
      const changed = pair.vms.filter((vm) => name === undefined || this.configOf(vm, pair)?.name === name);
      for (const vm of changed) this.links.get(pair.id)?.send({ is: "changed", vm });
    }
  }

  /** The VM that the pair knows by this name, whatever it is called now. */
  private configOf(name: string, pair?: Pair): VmConfig | undefined {
    return vmOf({ vm: name, vmIdentity: identityIn(pair, name) }, this.environment.local());
  }

  private open(config: VmConfig): OpenVm {
    const { name } = config;
    const known = this.vms.get(name);
    if (known) return known;
    const vm: OpenVm = {
      config,
      backend: this.environment.openVm(config, () => this.vmChanged(name)),
      // What fails here is tried again at the peer's next question.
      queue: new SerialQueue(() => this.removeDeadEntries(vm).then(ignore, ignore)),
    };
    this.vms.set(name, vm);
    return vm;
  }

  private async streamsOf({ backend, config }: OpenVm): Promise<UsbStreams> {
    const { streams } = await backend;
    if (streams) return streams;
    throw new Failure(
      "unsupported",
      `${config.name} is a ${config.type} VM, which takes no device from another machine`,
    );
  }

  private closeVm(name: string): Promise<void> {
    const { queue, backend } = this.vms.get(name) as OpenVm;
    this.vms.delete(name);
    return queue.run(async () => (await backend).close()).catch(ignore);
  }
}

function ignore(): void {}
