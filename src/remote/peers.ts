import type { Socket } from "node:net";
import { isDeepStrictEqual } from "node:util";
import { Failure, messageOf } from "../common/failure.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import { listNames, printable } from "../common/text.ts";
import { Timer } from "../common/timer.ts";
import { within } from "../common/wait.ts";
import type { GeneralConfig } from "../model/config.ts";
import type { PeerView, RemoteVm } from "../model/usb-stream.ts";
import { type OpenJournal, writeOrWarn } from "../state/journal.ts";
import { FileStore } from "../state/store.ts";
import { identityIn, PAIRS_FORMAT, remoteVmsOf } from "./pairs.ts";
import { MAX_HANDSHAKES_PER_SECOND, MAX_VMS, rateLimit } from "./protocol.ts";
import { Receiver, type ReceiverEnvironment } from "./receiver.ts";
import { randomHex, relayCommand } from "./relays.ts";
import type { Pair } from "./schema.ts";
import { join, Sender } from "./sender.ts";
import { INVITATION, isSameAddress, type Listener, listen } from "./tcp.ts";
import { secure } from "./tls.ts";
import { arePairs } from "./validators.generated.js";

/** How long `list` waits for a machine that was not connected. */
const CALL_MS = 2000;

export interface PeersEnvironment extends Pick<ReceiverEnvironment, "log" | "local" | "openVm"> {
  path: string;
  openJournal: OpenJournal;
  address(): GeneralConfig["peers"];
  /** Whether a device is meant for this VM. */
  isWanted(name: string): boolean;
  /** The pairs have changed, and so may `remoteVms`. */
  changed(): Promise<void>;
  /** Starts a relay. */
  command?(id: string): string[];
}

/** The machines that this one is paired with. It listens only while it has invited one, or may get devices from one. */
export class Peers {
  readonly sender: Sender;
  private readonly receiver: Receiver;
  private readonly store: FileStore<Pair[]>;
  private pairs: Pair[];
  private invitation: { name: string; vms: string[]; secret: string; expiresAt: number } | null = null;
  private readonly mayShakeHands = rateLimit(MAX_HANDSHAKES_PER_SECOND);
  private isReleased = false;
  private readonly expiry = new Timer();
  private listener: (Listener & { address: GeneralConfig["peers"] }) | null = null;
  private listenProblem: string | null = null;
  private readonly relisten = new Timer();
  private readonly queue = new SerialQueue(() => this.listenIfNeeded());

  constructor(private readonly environment: PeersEnvironment) {
    const { path, log, openJournal, command = relayCommand } = environment;
    this.store = new FileStore(path, PAIRS_FORMAT, log, { unsaved: openJournal("unsaved-files") });
    this.pairs = this.store.load((restored) => {
      this.pairs = restored;
      void this.apply();
    });
    const recognizes = this.recognizes.bind(this);
    this.sender = new Sender({ ...environment, command, recognizes, journal: openJournal("sent-streams") });
    this.receiver = new Receiver({ ...environment, command, journal: openJournal("received-streams") });
    void this.sender.configure(this.going("to"));
  }

  /** Call it once this machine's VMs are known, and whenever they or the address have changed. */
  async configure(): Promise<void> {
    const { vms, general } = this.environment.local();
    for (const { id } of general.discoverVms ? this.going("from") : []) {
      for (const { name, identity } of vms) this.learn("from", id, name, identity);
    }
    await Promise.all([this.receiver.configure(this.isReleased ? [] : this.going("from")), this.queue.runCoalesced()]);
  }

  /** Takes the peers' devices out of this machine's VMs, and takes no more until a restart. A refusal ends none. */
  async releaseAfter(releaseOwn: () => Promise<string[]>): Promise<string[]> {
    const storage = this.receiver.relays.all().filter(({ isStorage }) => isStorage);
    const lines = storage.map(({ vm, label, pairId }) => {
      const peer = this.pairs.find(({ id }) => id === pairId)?.name;
      return `${vm} has ${label} on ${peer}, which is storage; detach it there, or run: vhotplugcli peer remove ${peer}`;
    });
    if (lines.length > 0) throw new Failure("in_use", lines.map(printable).join("\n"));
    const problems = await releaseOwn();
    this.isReleased = true;
    await this.configure();
    return problems;
  }

  /** See `Store.refresh`. */
  refresh(): string | null {
    return this.store.refresh();
  }

  remoteVms(): RemoteVm[] {
    return remoteVmsOf(this.pairs);
  }

  /** Replaces an earlier invitation. */
  async invite(
    name: string,
    vms: string[],
    seconds: number,
  ): Promise<{ secret: string; port: number; warnings: string[] }> {
    const warnings = await this.check({ name, vms, direction: "from", id: INVITATION, key: randomHex(32) });
    if (this.pairs.some((pair) => pair.name === name)) {
      warnings.push(`joining will replace the pair with ${name}, and unplug its devices; \`peer set\` changes its VMs`);
    }
    const secret = randomHex(16);
    this.invitation = { name, vms, secret, expiresAt: Date.now() + 1000 * seconds };
    this.expiry.set(1000 * seconds, () => this.endInvitation());
    await this.queue.runCoalesced();
    if (this.listener) return { secret: secret.replace(/(.{4})(?!$)/g, "$1-"), port: this.listener.port, warnings };
    const failure = new Failure("host_error", this.listenProblem ?? "the daemon is stopping");
    this.endInvitation();
    throw failure;
  }

  async join(address: string, typed: string, storage: boolean): Promise<{ vms: string[]; warnings: string[] }> {
    const secret = typed.replace(/[\s-]/g, "").toLowerCase();
    if (!/^[0-9a-f]{32}$/.test(secret)) {
      throw new Failure("bad_request", "the secret has 32 digits and letters from a to f, as `peer invite` prints it");
    }
    this.requireName(address, "to");
    const earlier = this.pairs;
    const { welcome, isLocal } = await join(address, secret);
    const { id, key, vms } = welcome;
    if ([...earlier, ...this.going("to")].some((pair) => pair.id === id)) {
      throw new Failure("not_allowed", `${address} has answered with the id of another pair`);
    }
    const isOwn = isLocal && this.going("from").some((pair) => pair.id === id);
    const name = this.find(address)?.name ?? address;
    await this.put({ name, direction: "to", id, key, vms, storage, isOwn });
    return { vms, warnings: vms.flatMap((vm) => this.sharedName(vm, name) ?? []) };
  }

  async set(name: string, change: { vms?: string[]; storage?: boolean }): Promise<string[]> {
    const earlier = this.named(name);
    const pair = { ...earlier, vms: change.vms ?? earlier.vms, storage: change.storage ?? earlier.storage };
    if (pair.direction === "from" && change.storage !== undefined) {
      throw new Failure("bad_request", `storage is allowed on the machine that has the device, which is ${name}`);
    }
    const warnings = await this.check(pair);
    if (this.named(name) !== earlier) throw new Failure("superseded", `the pair with ${name} has changed meanwhile`);
    // Naming a VM means the one that has the name now, also for the other machines that it can migrate to.
    const isKept = ({ vm }: { vm: string }): boolean => !change.vms?.includes(vm);
    // If none has it now, the name goes on standing for a VM that was renamed, or has migrated.
    const { vms: local } = this.environment.local();
    const isAway = (vm: string): boolean => pair.direction === "from" && !local.some(({ name }) => name === vm);
    const known = pair.known?.filter((one) => pair.vms.includes(one.vm) && (isKept(one) || isAway(one.vm)));
    const others = this.pairs.map((one) =>
      one.direction === "to" && pair.direction === "to" ? { ...one, known: one.known?.filter(isKept) } : one,
    );
    await this.put({ ...pair, known }, others);
    const added = pair.direction === "from" ? pair.vms.filter((vm) => !earlier.vms.includes(vm)) : [];
    if (added.length > 0) warnings.push(`${name} can use ${listNames(added)} once you have run \`peer set\` there too`);
    return change.vms ? warnings : [];
  }

  /** Takes effect even on a full disk. Also withdraws an invitation. */
  async remove(name: string): Promise<void> {
    if (this.invitation?.name === name) this.invitation = null;
    else name = this.named(name).name;
    this.pairs = this.pairs.filter((pair) => pair.name !== name);
    writeOrWarn(this.environment.log, () => this.store.save(this.pairs));
    await this.apply();
  }

  async list(): Promise<PeerView[]> {
    const { sender, receiver } = this;
    await within(Promise.all([...sender.servers.values()].map((server) => server.connect())), CALL_MS);
    return this.pairs.map(({ name, direction, vms, storage, id }) => {
      const streams = (direction === "to" ? sender : receiver).relays.all().filter(({ pairId }) => pairId === id);
      const absence = receiver.links.has(id) ? null : (this.listenProblem ?? "it has not called, or is gone");
      const problem = direction === "to" ? (sender.servers.get(id)?.problem ?? null) : absence;
      return { name, direction, vms, storage, problem, devices: streams.map(({ label, vm }) => ({ label, vm })) };
    });
  }

  /** Streams go on. */
  close(): void {
    for (const part of [this.expiry, this.relisten, this.listener, this.sender, this.receiver]) part?.close();
  }

  private going(direction: Pair["direction"]): Pair[] {
    return this.pairs.filter((pair) => pair.direction === direction);
  }

  private find(name: string): Pair | undefined {
    const exact = this.pairs.find((pair) => pair.name === name);
    return exact ?? this.going("to").find((pair) => isSameAddress(pair.name, name));
  }

  private named(name: string): Pair {
    const pair = this.find(name);
    if (pair) return pair;
    const known = listNames(this.pairs.map((one) => one.name)) || "none";
    throw new Failure("not_found", `there is no peer named ${name}; this machine has ${known}`);
  }

  private requireName(name: string, direction: Pair["direction"]): void {
    if (!this.pairs.some((pair) => pair.name === name && pair.direction !== direction)) return;
    throw new Failure("in_use", `${name} is a peer in the other direction already; use another name or address`);
  }

  /** Resolves to warnings. */
  private async check(pair: Pair): Promise<string[]> {
    const { name, direction, vms } = pair;
    this.requireName(name, direction);
    if (vms.length === 0 || !arePairs([pair])) {
      throw new Failure("bad_request", `name 1 to ${MAX_VMS} different VMs, each in 128 printable characters at most`);
    }
    if (direction === "to") return vms.flatMap((vm) => this.sharedName(vm, name) ?? []);
    return (await Promise.all(vms.map((vm) => this.receiver.checkVm(vm, pair)))).flat();
  }

  /** A peer names its VMs itself, so the user must learn which devices it can get by that. */
  private sharedName(vm: string, peer: string): string | null {
    const other = this.going("to").find(({ name, vms }) => name !== peer && vms.includes(vm));
    if (other) return `${other.name} has a VM ${vm} too; the two count as one VM, whose devices go to where it runs`;
    const isLocal = this.environment.local().vms.some(({ name }) => name === vm);
    const isOwn = this.remoteVms().some(({ name, isOwn }) => name === vm && isOwn);
    return isLocal && !isOwn ? `this machine has a VM ${vm} of its own, which gets the devices while it is here` : null;
  }

  private recognizes(pairId: string, vm: string, identity: string | undefined): boolean {
    const known = this.going("to").flatMap((pair) => identityIn(pair, vm) ?? []);
    if (known.some((one) => one !== identity)) return false;
    this.learn("to", pairId, vm, identity);
    return true;
  }

  /** Only the first identity counts. A machine that has joined itself has the pair's id in both directions. */
  private learn(direction: Pair["direction"], pairId: string, vm: string, identity: string | undefined): void {
    const pair = this.going(direction).find(({ id }) => id === pairId);
    if (!identity || !pair?.vms.includes(vm) || identityIn(pair, vm)) return;
    pair.known = [...(pair.known ?? []), { vm, identity }];
    writeOrWarn(this.environment.log, () => this.store.save(this.pairs));
  }

  /** Replaces the pair of the same name. */
  private async put(pair: Pair, others = this.pairs): Promise<void> {
    const pairs = [...others.filter(({ name }) => name !== pair.name), pair];
    this.store.save(pairs);
    this.pairs = pairs;
    await this.apply();
  }

  private async apply(): Promise<void> {
    await Promise.all([this.sender.configure(this.going("to")), this.configure()]);
    await this.environment.changed();
  }

  private endInvitation(): void {
    this.invitation = null;
    void this.configure();
  }

  private async admit(keyName: string, socket: Socket): Promise<void> {
    if (keyName !== INVITATION) return this.receiver.admit(keyName, socket);
    const { invitation } = this;
    if (!invitation || !this.mayShakeHands()) throw new Error("it is not invited, or calls too often");
    const { remoteAddress } = socket;
    const tls = await secure(socket, invitation.secret, "listener");
    // By the wall clock too, since a timer stands still while the machine sleeps.
    if (this.invitation !== invitation || Date.now() > invitation.expiresAt) throw new Error("its secret has expired");
    this.invitation = null;
    this.expiry.clear();
    const welcome = { id: randomHex(16), key: randomHex(32), vms: invitation.vms };
    const { log } = this.environment;
    await this.put({ ...welcome, name: invitation.name, direction: "from" }).catch((error: unknown) => {
      log.error(`Cannot pair with ${invitation.name}: ${messageOf(error)}`);
      this.endInvitation();
      throw error;
    });
    log.info(`Paired with ${invitation.name} at ${remoteAddress}, which may reach ${listNames(welcome.vms)}`);
    tls.end(`${JSON.stringify(welcome)}\n`, () => tls.destroy());
  }

  /** An address may be missing early in a boot, so a failure is retried. */
  private async listenIfNeeded(): Promise<void> {
    const { log } = this.environment;
    const address = this.invitation || this.going("from").length > 0 ? this.environment.address() : undefined;
    this.relisten.clear();
    if (isDeepStrictEqual(address, this.listener?.address)) return;
    this.listener?.close();
    this.listener = null;
    if (!address) return;
    try {
      this.listener = { ...(await listen(address, log, (keyName, socket) => this.admit(keyName, socket))), address };
      this.listenProblem = null;
      if (this.relisten.closed) this.listener.close();
    } catch (error) {
      if (this.listenProblem !== messageOf(error)) log.error(`No peer can call: ${messageOf(error)}`);
      this.listenProblem = messageOf(error);
      this.relisten.retry(() => this.queue.runCoalesced());
    }
  }
}
