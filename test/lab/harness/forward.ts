// Lets a program outside the lab, such as a browser, reach a TCP port inside it.
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import type { Agent } from "./agent/client.ts";
import { waitFor } from "./wait.ts";

/** The agent carries text, so bytes travel as lines of base64. */
const RELAY = `
const net = require("node:net");
const [, path, port] = process.argv;
net.createServer((outer) => {
  const inner = net.connect(Number(port), "127.0.0.1");
  require("node:readline").createInterface(outer)
    .on("line", (line) => inner.write(Buffer.from(line, "base64")))
    .on("error", () => {});
  inner.on("data", (bytes) => outer.write(bytes.toString("base64") + "\\n"));
  inner.on("error", () => {}).on("close", () => outer.end());
  outer.on("error", () => {}).on("close", () => inner.destroy());
}).listen(path);`;

/** Resolves to a port on this machine's loopback address. */
export async function forwardPort(agent: Agent, labPort: number): Promise<{ port: number; close(): void }> {
  const path = `/run/lab/forward-${labPort}.sock`;
  await agent.spawn(["node", "-e", RELAY, path, String(labPort)]);
  await waitFor("the relay to listen", () => agent.exists(path));
  const server = createServer(async (socket) => {
    socket.on("error", () => {});
    try {
      const relay = await agent.connect(path);
      socket.on("data", (bytes) => relay.write(`${bytes.toString("base64")}\n`)).on("close", () => relay.close());
      for (;;) socket.write(Buffer.from(await relay.next(), "base64"));
    } catch {
      socket.end();
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { port: (server.address() as AddressInfo).port, close: () => server.close() };
}
