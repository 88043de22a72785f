import { Failure, messageOf } from "../../../common/failure.ts";
import type { VmConfig } from "../../../model/config.ts";
import type { VmDefinition } from "../../hypervisor.ts";
import { explainRefusal, type KnownRefusal } from "../../shared/failures.ts";
import { type Connection, connectionTo, inTime, PROCEDURES } from "./connection.ts";
import { cardsIn, type LiveDomain, parseDomain } from "./domain-xml.ts";
import { ADD_SLOT, ADD_USB } from "./probe.ts";
import { type Argument, type Channel, type DomainRef, LibvirtError, QEMU_PROGRAM } from "./rpc.ts";

// From libvirt's headers.
const AFFECT_LIVE = 1;
const XML_INACTIVE = 2;
const MONITOR_COMMAND = 1;
const CONTROL = { ok: 0, occupied: 2 };
const PAUSED = { state: 3, migrating: 2, starting: 11 };
/** There is no such domain, or it does not run. */
const NOT_RUNNING = [42, 55];
/** A command that QEMU has left unanswered for this long may still change what the domain holds. */
const STALLED_MS = 3000;

const KNOWN_REFUSALS: KnownRefusal[] = [
  [
    /No free USB ports|USB is disabled|no USB (bus|controller)|No 'usb-bus' bus|speed mismatch/i,
    "no_free_port",
    ADD_USB,
  ],
  [/No more available PCI slots/, "no_free_port", ADD_SLOT],
  [/cannot acquire state change lock/, "vm_unresponsive", "another job holds the domain"],
];

/** The domain after a change, or null if it does not run. `complaint` is libvirt's error, if it had one. */
export interface Outcome {
  domain: LiveDomain | null;
  complaint: string;
}

/** One domain: by its UUID if it was listed, and otherwise by name. */
export class Domain {
  readonly name: string;
  readonly connection: Connection;
  readonly close: () => void;
  /** As it was last read. */
  live: LiveDomain | null = null;
  /** Set while it may run. A domain that is off costs no call of its own. */
  private ref: DomainRef | undefined;
  private isOverdue = false;

  constructor(
    private readonly vm: VmConfig,
    private readonly changed: () => void,
  ) {
    this.name = vm.domain ?? vm.name;
    this.connection = connectionTo(vm.uri);
    this.close = this.connection.watch((ref) => {
      if (ref && !this.is(ref)) return;
      const mayHaveRun = this.ref !== undefined;
      this.ref = ref ?? undefined;
      if (ref || mayHaveRun) changed();
      else
        void this.findRunning().then(
          (found) => found && changed(),
          () => {},
        );
    });
  }

  /** Null if it does not run. */
  async inspect(): Promise<LiveDomain | null> {
    const ref = await this.locate();
    const live = ref ? await this.ask(() => this.connection.use((channel) => this.read(channel, ref))) : null;
    this.live = live && this.is(live) ? live : null;
    if (!this.live && this.ref === ref) this.ref = undefined;
    return this.live;
  }

  async inspectRunning(): Promise<LiveDomain> {
    return this.requireRunning(await this.inspect());
  }

  requireRunning(live: LiveDomain | null): LiveDomain {
    if (live) return live;
    throw new Failure("vm_down", `libvirt domain ${this.name} is not running`);
  }

  attach(xml: string): Promise<Outcome> {
    return this.change(PROCEDURES.attach, [xml, AFFECT_LIVE]);
  }

  /** Only asks the guest. */
  detach(alias: string): Promise<Outcome> {
    return this.change(PROCEDURES.detach, [alias, AFFECT_LIVE]);
  }

  askQemu(execute: string, args: object): Promise<Outcome> {
    return this.change(MONITOR_COMMAND, [JSON.stringify({ execute, arguments: args }), 0], QEMU_PROGRAM);
  }

  /** Turns libvirt's complaint about `action` into a failure that names the fix, where one is known. */
  refusal(action: string, complaint: string): Failure {
    const message = `libvirt domain ${this.name} did not ${action}: ${complaint || "libvirt gave no reason"}`;
    return explainRefusal(message, KNOWN_REFUSALS);
  }

  private is({ name, uuid }: Pick<DomainRef, "name" | "uuid">): boolean {
    return this.vm.identity === undefined ? name === this.name : uuid === this.vm.identity;
  }

  private async findRunning(): Promise<DomainRef | undefined> {
    return (await this.connection.domains({ onlyRunning: true })).find((ref) => this.is(ref));
  }

  private async locate(): Promise<DomainRef | undefined> {
    const found = this.ref ?? (await this.ask(() => this.findRunning()));
    this.ref ??= found;
    return this.ref;
  }

  private async change(procedure: number, args: Argument[], program?: number): Promise<Outcome> {
    const ref = await this.locate();
    const send = async (channel: Channel): Promise<string> => {
      try {
        if (ref) await channel.call(procedure, [ref, ...args], program);
        return "";
      } catch (error) {
        if (error instanceof LibvirtError) return error.message;
        throw error;
      }
    };
    const complaint = await this.ask(() => this.connection.use(send));
    return { domain: await this.inspect(), complaint };
  }

  /** A call that is overdue may still change the domain, so nothing is asked or believed until it has been answered. */
  private async ask<T>(work: () => Promise<T>): Promise<T> {
    if (this.isOverdue) throw new Failure("vm_unresponsive", `libvirt has not answered a call about ${this.name}`);
    const answer = work().catch((error: unknown) => {
      if (error instanceof Failure) throw error;
      throw new Failure("vm_unresponsive", `libvirt does not describe domain ${this.name}: ${messageOf(error)}`);
    });
    const answered = (): void => {
      this.isOverdue = false;
      this.changed();
    };
    return inTime(answer, () => {
      this.isOverdue = true;
      answer.then(answered, answered);
    });
  }

  private async read(channel: Channel, ref: DomainRef): Promise<LiveDomain | null> {
    try {
      const control = await channel.call(PROCEDURES.control, [ref, 0]);
      const [activity, , sinceMs] = [control.int(), control.int(), control.long()];
      if (activity === CONTROL.occupied && sinceMs >= STALLED_MS) {
        throw new Failure("vm_unresponsive", `the QEMU of domain ${this.name} does not answer libvirt`);
      }
      const state = await channel.call(PROCEDURES.state, [ref, 0]);
      const pause = state.int() === PAUSED.state ? state.int() : null;
      // A domain that was restored as paused keeps the reason.
      if (pause === PAUSED.migrating && activity !== CONTROL.ok) {
        throw new Failure("vm_not_ready", `libvirt is moving the memory of domain ${this.name}`);
      }
      return parseDomain((await channel.call(PROCEDURES.xml, [ref, 0])).string(), pause === PAUSED.starting);
    } catch (error) {
      if (error instanceof LibvirtError && NOT_RUNNING.includes(error.code)) return null;
      throw error;
    }
  }
}

/** For those who only look. Without root, only a read-only connection is sure to ask for no password. */
export function readingConnection(uri?: string): Connection {
  return connectionTo(uri, process.getuid?.() !== 0);
}

/** Running or not. */
export function domainsAt(uri?: string): Promise<DomainRef[]> {
  return inTime(readingConnection(uri).domains());
}

export async function describe({ name, domain = name, uri }: VmConfig): Promise<VmDefinition> {
  const ref = (await domainsAt(uri)).find((one) => one.name === domain);
  if (!ref) throw new Failure("not_found", `libvirt has no domain "${domain}"`);
  const xml = await inTime(readingConnection(uri).use((channel) => channel.call(PROCEDURES.xml, [ref, XML_INACTIVE])));
  return { cards: cardsIn(xml.string()), version: await readingConnection(uri).version() };
}
