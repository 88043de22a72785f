import { Failure, messageOf } from "../../../common/failure.ts";
import { type RunResult, run } from "../../../common/run.ts";
import type { LaunchTarget } from "../../launch-syntax.ts";
import { noAnswer } from "../../shared/failures.ts";
import { type Commands, type Options, PORT_COUNT, USB_ERRORS, type UsbCommand, type UsbReply } from "./commands.ts";
import { exchange } from "./seqpacket.ts";

/** Required, and ignored. */
const BUS_AND_IDS = "00:00:00:00";
const EXIT_BAD_ARGUMENTS = 35;
const PROBE_TIMEOUT_MS = 5_000;

/** Runs the program that `general.crosvm` names. Without `--no-syslog`, each call would write to the system's log. */
function runCrosvm(program: string, args: readonly string[], timeoutMs: number): Promise<RunResult> {
  return run(program, ["--no-syslog", ...args], { timeoutMs }).catch((error: unknown) => {
    throw new Failure("host_error", `${messageOf(error)}; set general.crosvm to the program's path`);
  });
}

/**
 * Whether this VM's crosvm can list and remove cards, as Ghaf's fork does. Other builds refuse to start with that
 * fork's options, so a doubt means no.
 */
export async function canRemoveCards({ vm, general, log }: LaunchTarget): Promise<boolean> {
  const reply = await exchange(vm.socket ?? "", '"ListVfioDevices"', [], PROBE_TIMEOUT_MS).catch(() => null);
  if (reply !== null) return reply.includes("VfioDevicePaths");
  // A VM that is about to start cannot answer, so its program is asked.
  try {
    const { stdout, timedOut } = await runCrosvm(general.crosvm, ["vfio", "--help"], PROBE_TIMEOUT_MS);
    if (timedOut) throw new Error(`${general.crosvm} did not answer`);
    return /^\s+list\b/m.test(stdout);
  } catch (error) {
    log.warn(`The cards of ${vm.name} will not be removable: ${messageOf(error)}`);
    return false;
  }
}

/** The `crosvm` program as a client of one VM. Its commands are stable where the socket's messages are not. */
export class CrosvmCli implements Commands {
  /** `crosvm usb list` asks for ports 0 to 15. */
  readonly lastListedPort = PORT_COUNT - 1;

  constructor(
    private readonly program: string,
    private readonly vm: { name: string; socket: string },
    private readonly options: Options,
  ) {}

  async usb(command: UsbCommand): Promise<UsbReply> {
    const result = await this.command(["usb", command.action, ...operandsOf(command)]);
    // The program exits with 0 for a refusal too.
    const reply = result.exitCode === 0 ? usbReplyOf(result.stdout.trim()) : usbErrorOf(result.stdout);
    if (reply === undefined) throw this.failure(`usb ${command.action}`, result);
    return reply;
  }

  async vfio(action: "add" | "remove", path: string): Promise<boolean> {
    const result = await this.command(["vfio", action, path], this.options.cardTimeoutMs);
    if (result.exitCode === 0 || result.stdout.startsWith("unexpected response")) return result.exitCode === 0;
    throw this.failure(`vfio ${action}`, result);
  }

  async listCards(): Promise<string[] | null> {
    const result = await this.command(["vfio", "list"]);
    if (result.exitCode === EXIT_BAD_ARGUMENTS) return null;
    const [first, ...paths] = result.stdout.trim().split(/\s+/);
    if (result.exitCode === 0 && first === "devices") return paths;
    throw this.failure("vfio list", result);
  }

  private async command(args: string[], timeoutMs: number = this.options.commandTimeoutMs): Promise<RunResult> {
    const result = await runCrosvm(this.program, [...args, this.vm.socket], timeoutMs);
    if (result.timedOut) throw noAnswer(this.vm.name, timeoutMs);
    return result;
  }

  private failure(command: string, { stdout, stderr, exitCode }: RunResult): Failure {
    const said = stdout.trim() || stderr.trim().split("\n")[0] || `exit status ${exitCode}`;
    const code = said === "error socket failed" ? "vm_unresponsive" : "vm_refused";
    return new Failure(code, `crosvm ${command} for ${this.vm.name}: ${said}`);
  }
}

function operandsOf(command: UsbCommand): string[] {
  if (command.action === "attach") return [BUS_AND_IDS, command.node];
  return command.action === "detach" ? [String(command.port)] : [];
}

function usbReplyOf(text: string): UsbReply | undefined {
  if (/^ok \d+$/.test(text)) return { kind: "ok", port: Number(text.slice("ok ".length)) };
  if (/^(no|failed)_\w+$/.test(text)) return { kind: "refused", reason: text };
  if (!/^devices( \d+ [0-9a-f]{4} [0-9a-f]{4})*$/.test(text)) return undefined;
  const rows = [...text.matchAll(/ (\d+) (\w+) (\w+)/g)];
  return {
    kind: "listing",
    listing: new Map(rows.map(([, port, vendor, product]) => [Number(port), `${vendor}:${product}`])),
  };
}

function usbErrorOf(text: string): UsbReply | undefined {
  return text.includes("unexpected response") ? USB_ERRORS[Number(/\(os error (\d+)\)/.exec(text)?.[1])] : undefined;
}
