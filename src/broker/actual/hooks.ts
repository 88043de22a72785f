import { Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { printable } from "../../common/text.ts";
import type { Device } from "../../model/device.ts";

const MAX_LOGGED_LINES = 100;
const MAX_LINE_CHARACTERS = 1000;

type HookAction = "prepare" | "add" | "remove" | "unprepare";

export interface Hook {
  program: string;
  vm: string;
}

/** Rejects with `hook_failed`. */
export type RunHook = (hook: Hook, action: HookAction, device: Device) => Promise<void>;

export function hookRunner(timeoutSeconds: () => number, log: Log): RunHook {
  return async ({ program, vm }, action, device) => {
    const title = `hook ${program} ${action}`;
    const seconds = timeoutSeconds();
    const env = environmentFor(device, { ACTION: action, VM: vm });
    log.debug(`Running ${title} for ${device.label}`);
    const { runUnconfined } = await import("../../linux/systemd/unconfined.ts");
    const result = await runUnconfined(program, [action], { timeoutMs: seconds * 1000, env }).catch(
      (error: unknown) => {
        throw new Failure("hook_failed", `${title} failed: ${messageOf(error)}`);
      },
    );

    const lines = `${result.stdout}\n${result.stderr}`
      .split(/\r?\n/)
      .filter((line) => line.trim() !== "")
      .map((line) => line.slice(0, MAX_LINE_CHARACTERS));
    for (const line of lines.slice(0, MAX_LOGGED_LINES)) log.info(`${title}: ${line}`);
    if (lines.length > MAX_LOGGED_LINES) log.info(`${title}: ${lines.length - MAX_LOGGED_LINES} more lines`);

    if (result.timedOut) throw new Failure("hook_failed", `${title} did not finish in ${seconds} s`);
    if (result.exitCode === 0) return;
    const ending = result.exitCode === null ? "was killed" : `exited with ${result.exitCode}`;
    throw new Failure("hook_failed", [`${title} ${ending}`, ...lines.slice(-1)].join(": "));
  };
}

function environmentFor(device: Device, extra: Record<string, string>): Record<string, string> {
  const usb = device.kind === "usb" ? device : device.kind === "block" ? device.usbParent : null;
  const pci = device.kind === "pci" ? device : null;
  const values = {
    ...extra,
    KIND: device.kind,
    DEVICE: device.label,
    SYS_NAME: device.sysName,
    SYS_PATH: device.sysPath,
    NODE: device.kind === "pci" ? null : device.node,
    VENDOR_ID: (usb ?? pci)?.vendorId,
    PRODUCT_ID: usb?.productId ?? pci?.deviceId,
    SERIAL: usb?.serial,
  };
  return Object.fromEntries(
    Object.entries(values).map(([name, value]) => [`VHOTPLUG_${name}`, printable(value ?? "")]),
  );
}
