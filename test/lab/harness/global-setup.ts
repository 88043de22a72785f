// Owns the machines for a whole vitest run. Test files, each in a process of its own, ask for
// one on a socket. Each worker keeps its machine from file to file, since QEMU's translated code is worth keeping.
import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { TestProject } from "vitest/node";
import { ensureHostPackages } from "./host.ts";
import type { Variant } from "./image/hardware.ts";
import { Machine } from "./machine.ts";
import { stageProduct } from "./product.ts";
import { makeTempDir } from "./qemu.ts";

declare module "vitest" {
  interface ProvidedContext {
    labControl: string;
    /** The folder of this machine that the lab has at /opt/vhotplug. */
    labProduct: string;
  }
}

interface MachineRequest {
  worker: string;
  variant: Variant;
  fresh: boolean;
}

export default async function setUp(project: TestProject) {
  await ensureHostPackages();
  const shares = await stageProduct();
  const machines = new Map<string, Machine>();

  async function provide({ worker, variant, fresh }: MachineRequest): Promise<string> {
    let machine = machines.get(worker);
    if (machine?.variant !== variant) {
      await machine?.stop();
      machine = new Machine(variant, shares);
      machines.set(worker, machine);
    }
    return machine.provide(fresh);
  }

  const server = createServer((socket) => {
    createInterface(socket)
      .on("error", () => {})
      .once("line", async (line) => {
        const reply = await provide(JSON.parse(line)).then(
          (dir) => ({ dir }),
          (error) => ({ error: `${error}\n${error.cause ?? ""}` }),
        );
        socket.end(`${JSON.stringify(reply)}\n`);
      });
  });
  const path = join(makeTempDir(), "control.sock");
  await once(server.listen(path), "listening");
  project.provide("labControl", path);
  project.provide("labProduct", shares.product);

  return async () => {
    server.close();
    await Promise.all([...machines.values()].map((machine) => machine.stop()));
  };
}
