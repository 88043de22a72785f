// Owns the machines for a whole vitest run. Test files, each in a process of its own, ask for
// one on a socket, so a variant starts only if a selected file needs it.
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
  }
}

export default async function setUp(project: TestProject) {
  await ensureHostPackages();
  const shares = await stageProduct();
  const machines: Record<Variant, Machine> = {
    linux: new Machine("linux", shares),
    xen: new Machine("xen", shares),
  };

  const server = createServer((socket) => {
    createInterface(socket)
      .on("error", () => {})
      .once("line", async (line) => {
        const request: { variant: Variant; fresh: boolean } = JSON.parse(line);
        const reply = await machines[request.variant].provide(request.fresh).then(
          (dir) => ({ dir }),
          (error) => ({ error: `${error}\n${error.cause ?? ""}` }),
        );
        socket.end(`${JSON.stringify(reply)}\n`);
      });
  });
  const path = join(makeTempDir(), "control.sock");
  await once(server.listen(path), "listening");
  project.provide("labControl", path);

  return async () => {
    server.close();
    await Promise.all(Object.values(machines).map((machine) => machine.stop()));
  };
}
