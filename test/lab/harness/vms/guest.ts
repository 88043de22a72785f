import type { Agent } from "../agent/client.ts";
import { guestArgs, guestDir } from "../image/guest.ts";
import type { ExecResult } from "../shell.ts";
import { GuestShell, type InputEvent } from "./guest-shell.ts";
import { type LaunchOptions, Vm } from "./vm.ts";

export type { InputEvent };

/**
 * The guest was saved without KVM, so its time stamp counter starts again from zero. Its timers would stand still for
 * as long as its boot took. Choosing the clock source anew makes it count from here.
 */
export const restartClock = `
  for source in acpi_pm tsc; do echo $source > /sys/devices/system/clocksource/clocksource0/current_clocksource; done`;

/** A VM with a running kernel and busybox. Its hardware is fixed, since it resumes a saved state. */
export class Guest extends Vm {
  #shellSocket: string;
  #shell!: GuestShell;
  #state: string;

  /** `args` may add only devices that a saved state need not have. `state` is a file from `save`. */
  constructor(agent: Agent, name: string, options: LaunchOptions & { state?: string }) {
    const shellSocket = `/run/lab/${name}.shell`;
    const ram = `mem-path=${guestDir}/ram,share=off,readonly=on,rom=off`;
    const hardware = [
      ...guestArgs(ram, shellSocket),
      ...["-accel", "kvm", "-kernel", `${guestDir}/vmlinuz`, "-incoming", "defer"],
    ];
    super(agent, name, hardware, options);
    this.#shellSocket = shellSocket;
    this.#state = options.state ?? `${guestDir}/state`;
  }

  override async start(): Promise<void> {
    // A device that the daemon added before the state had loaded would break the load.
    const hidden = `/run/lab/${this.name}.loading`;
    await this.launch(hidden);
    await this.monitor.restoreState(`file:${this.#state}`);
    this.#shell = new GuestShell(await this.agent.connect(this.#shellSocket));
    await this.run(restartClock);
    await this.agent.rename(hidden, this.socket);
  }

  exec(script: string, timeoutMs?: number): Promise<ExecResult> {
    return this.#shell.exec(script, timeoutMs);
  }

  run(script: string, timeoutMs?: number): Promise<string> {
    return this.#shell.run(script, timeoutMs);
  }

  recordInput(name: RegExp): Promise<() => Promise<InputEvent[]>> {
    return this.#shell.recordInput(name);
  }
}
