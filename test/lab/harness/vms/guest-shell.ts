import { readyInputNode } from "../input-node.ts";
import type { LineConnection } from "../lines.ts";
import { type ExecResult, quote, stdoutOrThrow } from "../shell.ts";
import { waitFor } from "../wait.ts";

/** One `struct input_event`. Type 1 is a key and type 2 a relative movement. */
export interface InputEvent {
  type: number;
  code: number;
  value: number;
}

const inputEventSize = 24;

/** Commands in a guest whose init runs `guestShell`. */
export class GuestShell {
  #connection: LineConnection;
  #commands = 0;

  constructor(connection: LineConnection) {
    this.#connection = connection;
  }

  /** Runs a script under `sh -e` in the guest. Several can run at once. */
  async exec(script: string, timeoutMs?: number): Promise<ExecResult> {
    const id = ++this.#commands;
    this.#connection.send(`${id} ${quote(script).replaceAll("\n", () => "'$'\\n''")}`);
    const reply = await this.#connection.next((line) => line.startsWith(`${id} `), timeoutMs);
    const [, code, stdout = "", stderr = ""] = reply.split(" ");
    const decode = (text: string) => Buffer.from(text, "base64").toString();
    return { code: Number(code), stdout: decode(stdout), stderr: decode(stderr) };
  }

  async run(script: string, timeoutMs?: number): Promise<string> {
    return stdoutOrThrow(script, await this.exec(script, timeoutMs));
  }

  /** Waits for an input device whose name matches, opens it, and returns a reader of its events so far. */
  async recordInput(name: RegExp): Promise<() => Promise<InputEvent[]>> {
    const node = await waitFor(`input device ${name} in the guest`, async () => {
      const devices = (await this.run("cat /proc/bus/input/devices")).split("\n\n");
      const nameOf = (text: string) => text.match(/Name="(.*)"/)?.[1] ?? "";
      const entry = devices.find((text) => nameOf(text).match(name));
      return readyInputNode(this, entry);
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
