import { Failure, type FailureCode } from "../../../common/failure.ts";
import { run } from "../../../common/run.ts";
import type { KnownRefusal } from "../../shared/failures.ts";

/** Longer than the 10 s that libxl gives a guest or its QEMU, and than the reset of a slow card. */
const CHANGE_TIMEOUT_MS = 40_000;
const READ_TIMEOUT_MS = 15_000;

type Words = readonly (string | number)[];

const KNOWN_ERRORS: KnownRefusal[] = [
  [
    /device model required but not running/,
    "no_free_port",
    'add usbctrl = ["type=qusb,version=2,ports=8"] to the domain\'s config and restart it',
  ],
  [
    /backend type not supported by device model/,
    "no_free_port",
    "this QEMU cannot add a qusb controller; give the domain more ports with usbctrl in its config",
  ],
  [
    /cannot determine if device is assigned/,
    "vm_refused",
    "a USB port of some domain is still reserved for an unplugged device (see the Xen page of the manual)",
  ],
  [
    /disk_safe_remove failed/,
    "vm_refused",
    "the guest has not let go of the disk; it must be running, with the disk unmounted",
  ],
  [
    /xc_assign_device failed: Operation not supported/,
    "unsupported",
    'add passthrough = "enabled" to the domain\'s config and restart it; the host needs an IOMMU',
  ],
];

/** Runs one of Xen's tools to change something. */
export async function change(program: string, args: Words): Promise<void> {
  await runTool(program, args, "vm_refused", CHANGE_TIMEOUT_MS);
}

/** The output of one of Xen's tools. */
export function query(program: string, args: Words, code: FailureCode = "vm_unresponsive"): Promise<string> {
  return runTool(program, args, code, READ_TIMEOUT_MS);
}

async function runTool(program: string, args: Words, code: FailureCode, timeoutMs: number): Promise<string> {
  const { exitCode, timedOut, stdout, stderr } = await run(program, args.map(String), { timeoutMs });
  const command = `${program} ${args[0]}`;
  if (timedOut) throw new Failure("vm_unresponsive", `${command} did not finish within ${timeoutMs / 1000} s`);
  if (exitCode === 0) return stdout;
  const message = `${command} failed: ${errorTextIn(stderr) || "it gave no reason"}`;
  const [, knownCode, fix] = KNOWN_ERRORS.find(([said]) => said.test(stderr)) ?? [];
  throw knownCode ? new Failure(knownCode, `${message}; ${fix}`) : new Failure(code, message);
}

/** Changes a domain. */
export function xl(...args: Words): Promise<void> {
  return change("xl", args);
}

/** Everything below these xenstore paths, by full path. */
export async function readStore(paths: readonly string[]): Promise<Map<string, string>> {
  const listing = paths.length === 0 ? "" : await query("xenstore-ls", ["-f", ...paths]);
  return new Map([...listing.matchAll(/^(\S+) = "(.*)"$/gm)].map(([, path = "", value = ""]) => [path, value]));
}

/** Without the source positions, and without the closing lines that only repeat that it failed. */
function errorTextIn(stderr: string): string {
  const lines = stderr.split("\n").map((line) => line.replace(/^libxl: \w+: \S+ (Domain \d+:)?/, "").trim());
  const telling = lines.filter((line) => line && !/^unable to \w+ device$|^libxl_\w+ failed\.$/.test(line));
  return (telling.length > 0 ? telling : lines).join("; ").replace(/; $/, "");
}
