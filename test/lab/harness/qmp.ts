import { randomUUID } from "node:crypto";
import type { Json, LineConnection } from "./lines.ts";
import { waitFor } from "./wait.ts";

export const ignoreSharedRam = {
  capabilities: [{ capability: "x-ignore-shared", state: true }],
};

export class Qmp {
  #connection: LineConnection;

  private constructor(connection: LineConnection) {
    this.#connection = connection;
  }

  static async over(connection: LineConnection): Promise<Qmp> {
    const qmp = new Qmp(connection);
    await connection.nextJson((message) => message.QMP);
    await qmp.execute("qmp_capabilities");
    return qmp;
  }

  async execute(command: string, args: object = {}): Promise<Json> {
    const id = randomUUID();
    this.#connection.send({ execute: command, arguments: args, id });
    const reply = JSON.parse(await this.#connection.next((line) => line.includes(id)));
    if (reply.error) throw new Error(`${command}: ${reply.error.desc}`);
    return reply.return;
  }

  /** Takes the next event of this name, even one that came before the call. */
  event(name: string, timeoutMs?: number): Promise<Json> {
    return this.#connection.nextJson(({ event }) => event === name, timeoutMs);
  }

  /** The devices that were given an id. */
  async peripherals(): Promise<{ id: string; type: string }[]> {
    const path = "/machine/peripheral";
    const children: Json[] = await this.execute("qom-list", { path });
    return children
      .filter(({ type }) => type.startsWith("child<"))
      .map(({ name, type }) => ({ id: name, type: type.slice(6, -1) }));
  }

  /** Saves the devices' state. RAM stays in its backing file, for restored VMs to map copy-on-write. */
  async saveState(file: string): Promise<void> {
    await this.execute("stop");
    await this.execute("migrate-set-capabilities", ignoreSharedRam);
    await this.execute("migrate", { uri: `exec:cat > '${file}'` });
    await waitFor("the VM's state to be saved", async () => {
      const info = await this.execute("query-migrate");
      if (info.status === "failed") throw new Error(info["error-desc"]);
      return info.status === "completed";
    });
  }

  /** Resumes a QEMU that was started with `-incoming defer`. */
  async restoreState(uri: string): Promise<void> {
    await this.execute("migrate-set-capabilities", ignoreSharedRam);
    await this.execute("migrate-incoming", { uri });
    await waitFor("the VM's state to load", async () => (await this.execute("query-status")).status !== "inmigrate");
    await this.execute("cont");
  }

  close(): void {
    this.#connection.close();
  }
}
