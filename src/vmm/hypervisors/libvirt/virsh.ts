import { Failure, type FailureCode, messageOf } from "../../../common/failure.ts";
import type { Log } from "../../../common/log.ts";
import { run } from "../../../common/run.ts";
import { followEvents } from "../../shared/event-feed.ts";
import { unexplainedRefusal } from "../../shared/failures.ts";
import { SYSTEM_URI } from "./address.ts";
import { type LiveDomain, parseDomain } from "./domain-xml.ts";

/** libvirtd finishes a slower job without us, and the next look at the domain finds the result. */
const TIMEOUT_MS = 15_000;
/** A command that QEMU has left unanswered for this long may still change what the domain holds. */
const STALLED_SECONDS = 3;
const LIST_RUNNING = ["list", "--uuid", "--name"];
/** virsh tries what it is given as a domain's id, then as its UUID, and only then as its name. */
const LOOKS_LIKE_ID_OR_UUID = /^\s*[-+]?\d+$|^[\s\da-f-]{32,}$/i;

/** `event` prints nothing when it starts, so `uri` goes first to say that there is a connection. */
const WATCH = "uri; event --all --loop";

const KNOWN_ERRORS: { said: RegExp; code: FailureCode; fix: string }[] = [
  {
    said: /No free USB ports|USB is disabled|no USB (bus|controller)|No 'usb-bus' bus|speed mismatch/i,
    code: "no_free_port",
    fix: "give the domain <controller type='usb' model='qemu-xhci' ports='15'/>",
  },
  {
    said: /No more available PCI slots/,
    code: "no_free_port",
    fix: "give the domain a spare <controller type='pci' model='pcie-root-port'/> for each such device",
  },
  { said: /cannot acquire state change lock/, code: "vm_unresponsive", fix: "another job holds the domain" },
];

export interface Outcome {
  /** Null when it does not run. */
  domain: LiveDomain | null;
  /** What virsh said went wrong, in one line. */
  complaint: string;
}

function connectionArgs(uri: string | undefined): string[] {
  return ["--quiet", `--connect=${uri ?? SYSTEM_URI}`];
}

/** One domain, by name. */
export class Virsh {
  constructor(
    private readonly name: string,
    private readonly uri: string | undefined,
  ) {}

  /** Runs the command, if any, and reads the domain after it, all in one process and connection. */
  async inspect(...command: string[]): Promise<Outcome> {
    const target = await this.target();
    if (target === undefined) return { domain: null, complaint: "" };
    const commands = [command, ["domcontrol"], ["domstate", "--reason"], ["dumpxml"]].filter(
      (words) => words.length > 0,
    );
    // virsh says "failed to get domain" for a lost connection too, so only the list proves that one does not run.
    const { stdout, complaint } = await this.batch([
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

  private async target(): Promise<string | undefined> {
    return LOOKS_LIKE_ID_OR_UUID.test(this.name) ? this.uuidIn((await this.batch([LIST_RUNNING])).stdout) : this.name;
  }

  private uuidIn(list: string): string | undefined {
    const rows = [...list.matchAll(/^([\da-f-]{36}) (.*)$/gm)];
    return rows.find(([, , name]) => name?.trimEnd() === this.name.trimEnd())?.[1];
  }

  /** virsh goes on after a failed command, and exits as its last one did. */
  private async batch(commands: string[][]): Promise<{ stdout: string; complaint: string }> {
    const script = commands.map((words) => words.map(quote).join(" ")).join("; ");
    return runScript(connectionArgs(this.uri), script);
  }
}

/** The names of all domains, running or not. */
export async function domainNames(uri?: string): Promise<string[]> {
  // Without root, only a read-only connection is sure to ask for no password.
  const access = process.getuid?.() === 0 ? [] : ["--readonly"];
  const { stdout } = await runScript([...access, ...connectionArgs(uri)], "list --all --name");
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
  const known = KNOWN_ERRORS.find(({ said }) => said.test(complaint));
  return known ? new Failure(known.code, `${message}; ${known.fix}`) : unexplainedRefusal(message);
}

async function runScript(options: string[], script: string): Promise<{ stdout: string; complaint: string }> {
  const result = await run("virsh", [...options, script], { timeoutMs: TIMEOUT_MS });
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
