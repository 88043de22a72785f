import type { Agent } from "../agent/client.ts";
import { guestArgs, guestDir } from "../image/guest.ts";
import type { LineConnection } from "../lines.ts";
import { type ExecResult, quote, stdoutOrThrow } from "../shell.ts";
import { waitFor } from "../wait.ts";
import { type LaunchOptions, Vm } from "./vm.ts";

/** One `struct input_event`. Type 1 is a key and type 2 a relative movement. */
export interface InputEvent {
  type: number;
  code: number;
  value: number;
}

const inputEventSize = 24;

/** A VM with a running kernel and busybox. Its hardware is fixed, since it resumes a saved state. */
export class Guest extends Vm {
  #shellSocket: string;
  #shell!: LineConnection;
  #commands = 0;

  constructor(agent: Agent, name: string, options: Omit<LaunchOptions, "args">) {
    const shellSocket = `/run/lab/${name}.shell`;
    const ram = `mem-path=${guestDir}/ram,share=off,readonly=on,rom=off`;
    const hardware = [
      ...guestArgs(ram, shellSocket),
      ...["-accel", "kvm", "-kernel", `${guestDir}/vmlinuz`, "-incoming", "defer"],
    ];
    super(agent, name, hardware, options);
    this.#shellSocket = shellSocket;
  }

  override async start(): Promise<void> {
    // A device that the daemon added before the state had loaded would break the load.
    const hidden = `/run/lab/${this.name}.loading`;
    await this.launch(hidden);
    await this.monitor.restoreState(`file:${guestDir}/state`);
    this.#shell = await this.agent.connect(this.#shellSocket);
    await this.run("true");
    await this.agent.run(["mv", hidden, this.socket]);
  }

  /** Runs a script under `sh -e` in the guest. Several can run at once. */
  async exec(script: string, timeoutMs?: number): Promise<ExecResult> {
    const id = ++this.#commands;
    this.#shell.send(`${id} ${quote(script).replaceAll("\n", () => "'$'\\n''")}`);
    const reply = await this.#shell.next((line) => line.startsWith(`${id} `), timeoutMs);
    const [, code, stdout = "", stderr = ""] = reply.split(" ");
    const decode = (text: string) => Buffer.from(text, "base64").toString();
    return { code: Number(code), stdout: decode(stdout), stderr: decode(stderr) };
  }

  async run(script: string, timeoutMs?: number): Promise<string> {
    return stdoutOrThrow(script, await this.exec(script, timeoutMs));
  }

  /** Waits for an input device whose name matches, opens it, and returns a reader of its events so far. */
  async recordInput(name: RegExp): Promise<() => Promise<InputEvent[]>> {
    const node = await waitFor(`input device ${name} in ${this.name}`, async () => {
      const devices = (await this.run("cat /proc/bus/input/devices")).split("\n\n");
      const nameOf = (text: string) => text.match(/Name="(.*)"/)?.[1] ?? "";
      return devices.find((text) => nameOf(text).match(name))?.match(/\bevent\d+/)?.[0];
    });
    const file = `/tmp/input-${this.#commands}`;
    await this.run(`exec 4</dev/input/${node} 5>${file}; cat <&4 >&5 &`);
    return async () => {
      const bytes = Buffer.from(await this.run(`base64 ${file}`), "base64");
      const length = Math.floor(bytes.length / inputEventSize);
      return Array.from({ length }, (_, n) => ({
        type: bytes.readUInt16LE(n * inputEventSize + 16),
        code: bytes.readUInt16LE(n * inputEventSize + 18),
        value: bytes.readInt32LE(n * inputEventSize + 20),
      }));
    };
  }
}
