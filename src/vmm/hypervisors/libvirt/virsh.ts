import { Failure, messageOf } from "../../../common/failure.ts";
import type { Log } from "../../../common/log.ts";
import { run } from "../../../common/run.ts";
import { Batches, SerialQueue } from "../../../common/serial-queue.ts";
import { followEvents } from "../../shared/event-feed.ts";
import { explainRefusal, type KnownRefusal } from "../../shared/failures.ts";
import { SYSTEM_URI } from "./address.ts";
import { type LiveDomain, parseDomain } from "./domain-xml.ts";
import { ADD_SLOT, ADD_USB } from "./probe.ts";

/** libvirtd finishes a slower job without us, and the next look at the domain finds the result. */
const TIMEOUT_MS = 15_000;
/** A command that QEMU has left unanswered for this long may still change what the domain holds. */
const STALLED_SECONDS = 3;
const LIST_RUNNING = ["list", "--uuid", "--name"];
/** virsh tries what it is given as a domain's id, then as its UUID, and only then as its name. */
const LOOKS_LIKE_ID_OR_UUID = /^\s*[-+]?\d+$|^[\s\da-f-]{32,}$/i;

/** `event` prints nothing when it starts, so `uri` goes first to say that there is a connection. */
const WATCH = "uri; event --all --loop";

const KNOWN_REFUSALS: KnownRefusal[] = [
  [
    /No free USB ports|USB is disabled|no USB (bus|controller)|No 'usb-bus' bus|speed mismatch/i,
    "no_free_port",
    ADD_USB,
  ],
  [/No more available PCI slots/, "no_free_port", ADD_SLOT],
  [/cannot acquire state change lock/, "vm_unresponsive", "another job holds the domain"],
];

type Output = { stdout: string; complaint: string };

function connectionArgs(uri: string | undefined): string[] {
  return ["--quiet", `--connect=${uri ?? SYSTEM_URI}`];
}

/** By URI. Discovery can find hundreds of domains that are off, so those who ask together share one process. */
const runningLists = new Map<string | undefined, Batches<null, Output>>();

/** One domain, by name. */
export class Virsh {
  constructor(
    private readonly name: string,
    private readonly uri: string | undefined,
  ) {}

  /** Undefined if the domain does not run. */
  async runningUuid(): Promise<string | undefined> {
    const { uri } = this;
    const lists =
      runningLists.get(uri) ?? new Batches(new SerialQueue(), Infinity, () => runBatch(uri, [LIST_RUNNING]));
    runningLists.set(uri, lists);
    return this.uuidIn((await lists.add(null)).stdout);
  }

  /** Runs the command, if any, and reads the domain after it, all in one process. `complaint` is virsh's error. */
  async inspect(...command: string[]): Promise<{ domain: LiveDomain | null; complaint: string }> {
    const target = LOOKS_LIKE_ID_OR_UUID.test(this.name) ? await this.runningUuid() : this.name;
    if (target === undefined) return { domain: null, complaint: "" };
    const commands = [command, ["domcontrol"], ["domstate", "--reason"], ["dumpxml"]].filter(
      (words) => words.length > 0,
    );
    // virsh says "failed to get domain" for a lost connection too, so only the list proves that one does not run.
    const { stdout, complaint } = await runBatch(this.uri, [
      ...commands.map((words) => [...words, `--domain=${target}`]),
      LIST_RUNNING,
    ]);
    const xml = /^<domain[ >].*^<\/domain>$/ms.exec(stdout);
    if (!xml) {
      // An output that was too long is cut off, and the list is at its end.
      if (/^<domain[ >]/m.test(stdout)) throw new Failure("vm_refused", `the XML of domain ${this.name} is over 1 MiB`);
      if (this.uuidIn(stdout) === undefined) return { domain: null, complaint };
      throw new Failure("vm_unresponsive", `libvirt does not describe domain ${this.name}: ${complaint}`);
    }
    const state = stdout.slice(0, xml.index);
    if (Number(/^occupied \(([\d.]+)s\)/m.exec(state)?.[1]) >= STALLED_SECONDS) {
      throw new Failure("vm_unresponsive", `the QEMU of domain ${this.name} does not answer libvirt`);
    }
    try {
      return { domain: parseDomain(xml[0], state.includes("(starting up)")), complaint };
    } catch (error) {
      throw new Failure("vm_refused", `cannot read the XML of domain ${this.name}: ${messageOf(error)}`);
    }
  }

  private uuidIn(list: string): string | undefined {
    const rows = [...list.matchAll(/^([\da-f-]{36}) (.*)$/gm)];
    return rows.find(([, , name]) => name?.trimEnd() === this.name.trimEnd())?.[1];
  }
}

/** The names of all domains, running or not. */
export async function domainNames(uri?: string): Promise<string[]> {
  // Without root, only a read-only connection is sure to ask for no password.
  const access = process.getuid?.() === 0 ? [] : ["--readonly"];
  const { stdout } = await runBatch(uri, [["list", "--all", "--name"]], access);
  return stdout.split("\n").filter(Boolean);
}

/** Calls `changed` for each event whose line starts in one of these ways, and whenever events may have been missed. */
export function watchEvents(uri: string | undefined, starts: string[], log: Log, changed: () => void): () => void {
  return followEvents("virsh", [...connectionArgs(uri), WATCH], log, {
    line(text: string): void {
      const connected = /^[\w+]+:\/\//.test(text);
      if (connected || starts.some((start) => text.startsWith(start))) changed();
    },
    lost: changed,
  });
}

/** Turns what libvirt said about a failed `action` into a failure that names the fix, where one is known. */
export function refusal(domain: string, action: string, complaint: string): Failure {
  const message = `libvirt domain ${domain} did not ${action}: ${complaint || "libvirt gave no reason"}`;
  return explainRefusal(message, KNOWN_REFUSALS);
}

/** virsh goes on after a failed command, and exits as its last one did. */
async function runBatch(uri: string | undefined, commands: string[][], options: string[] = []): Promise<Output> {
  const script = commands.map((words) => words.map(quote).join(" ")).join("; ");
  const result = await run("virsh", [...options, ...connectionArgs(uri), script], { timeoutMs: TIMEOUT_MS });
  const lines = result.stderr.split("\n").map((line) => line.replace(/^error: /, "").trim());
  const complaint = [...new Set(lines)].filter((line) => line && !/^Failed to (at|de)tach/.test(line)).join(": ");
  if (result.timedOut) throw new Failure("vm_unresponsive", `libvirt did not answer within ${TIMEOUT_MS / 1000} s`);
  if (result.exitCode !== 0) throw new Failure("vm_unresponsive", `libvirt does not answer: ${complaint}`);
  return { stdout: result.stdout, complaint };
}

/** For virsh's own command parser. No shell is involved. */
function quote(word: string): string {
  return word.replace(/[^\w=/.-]/gu, "\\$&");
}
