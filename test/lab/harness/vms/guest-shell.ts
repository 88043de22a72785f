// The shell that the guest's init serves on a virtio port.
import type { LineConnection } from "../lines.ts";
import { type ExecResult, quote, stdoutOrThrow } from "../shell.ts";

export class GuestShell {
  #connection: LineConnection;
  #commands = 0;

  constructor(connection: LineConnection) {
    this.#connection = connection;
  }

  /** Runs a script under `sh -e`. Several can run at once. */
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
}
