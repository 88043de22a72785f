// What a reload takes away ends at once, for open connections too.
import { once } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Connections, MAX_CONNECTIONS, MAX_CONNECTIONS_PER_PEER } from "../../../src/api/transport/connections.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { dial, serve, vm } from "./support.ts";

const ok = { result: "ok" };
const token = "open sesame";

test.each([
  ["TCP is switched off", { transports: ["unix"] }],
  ["TCP moves to another address", { host: "127.0.0.2" }],
  ["the API is switched off", { enable: false }],
])("the token's holder is disconnected when %s", async (_, change) => {
  const daemon = await serve({ api: { token } });
  const client = await daemon.tcpClient();
  expect(await client.ask("enable_notifications", { token })).toEqual(ok);
  await daemon.reconfigure(change);
  await expect.poll(() => client.closed).toBe(true);
});

test("a client whose own reload shuts it out gets that reply, and no later one", async () => {
  const daemon = await serve({ api: { token }, reload: () => daemon.reconfigure({ transports: ["unix"] }) });
  const [client, owner] = [await daemon.tcpClient(), await daemon.owner()];
  client.write(`{"action":"reload","token":"${token}"}\n{"action":"status"}\n`);
  await expect.poll(() => client.closed).toBe(true);
  expect(client.unread.map((line) => JSON.parse(line))).toEqual([ok]);
  expect(await owner.ask("status")).toMatchObject(ok);
});

test("settings that cannot be applied leave the old socket and its clients as they were", async () => {
  const busy = createServer().listen(0, "127.0.0.1");
  onTestFinished(() => void busy.close());
  await once(busy, "listening");
  const daemon = await serve({ api: { transports: ["unix"] } });
  const client = await daemon.owner();
  const unixSocket = join(scratchFolder(), "moved.sock");
  const moved = { ...daemon.world.config.general.api, unixSocket, transports: ["unix", "tcp"] };

  await expect(daemon.api.prepare({ ...moved, port: busy.address().port })).rejects.toThrow(/already listening/);
  expect(existsSync(unixSocket)).toBe(false);
  for (const owner of [client, await daemon.owner()]) expect(await owner.ask("status")).toMatchObject(ok);
});

test("a reload brings back a socket file that was removed", async () => {
  const daemon = await serve();
  rmSync(daemon.path);
  await daemon.reconfigure();
  expect(await (await daemon.owner()).ask("status")).toMatchObject(ok);
});

test("idle clients without the token give way to the token's holder, who never gives way to them", async () => {
  const daemon = await serve({ api: { token } });
  const crowd = async () => {
    for (let count = 0; count < MAX_CONNECTIONS_PER_PEER; count++) await (await daemon.tcpClient()).ask("usb_list");
  };
  await crowd();
  const holder = await daemon.tcpClient();
  expect(await holder.ask("status", { token })).toMatchObject(ok);
  await crowd();
  expect(await holder.ask("status")).toMatchObject(ok);
});

test("guests that the config does not name cannot fill the transport against one that it does", async () => {
  const { world, context } = await serve({ vms: [vm("work", { cid: 3 }), vm("chat")] });
  world.config.general.api.transports = ["vsock"];
  const connections = new Connections({ ...context, events: { remove() {} }, token: () => null });
  // A Unix socket carries the bytes, and the test says which guest each connection is from.
  const path = join(scratchFolder(), "guests.sock");
  let cid = 0;
  const server = createServer((socket) => connections.accept(socket, { transport: "vsock", cid }, "vsock"));
  onTestFinished(() => void server.close());
  await once(server.listen(path), "listening");
  const askAs = async (guest) => {
    cid = guest;
    return (await dial({ path })).ask("usb_list");
  };

  for (let count = 0; count < MAX_CONNECTIONS; count++) await askAs(100 + (count % 8));
  expect(await askAs(99)).toMatchObject({ code: "limit_exceeded" });
  expect(await askAs(3)).toMatchObject(ok);
});
