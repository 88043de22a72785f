// Without `general.console.enable`, the console listens from root's request until its links are revoked.
import { once } from "node:events";
import { createServer } from "node:net";
import { expect, onTestFinished, test } from "vitest";
import { OptionalServices } from "../../../src/daemon/optional-services.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { dial, serve } from "../api/support.ts";

async function takePort() {
  const server = createServer().listen(0, "127.0.0.1");
  onTestFinished(() => void server.close());
  await once(server, "listening");
  return { server, port: server.address().port };
}

async function start(settings, runtimeDir = scratchFolder()) {
  const { world, api } = await serve();
  const contextWith = (more) => {
    const general = { ...world.config.general, runtimeDir, console: { ...world.config.general.console, ...more } };
    return { config: { ...world.config, general }, control: world.control, api, log: world.log };
  };
  const services = new OptionalServices();
  onTestFinished(() => services.close());
  await services.configure(contextWith(settings));
  const reload = (more) => services.reload(contextWith({ ...settings, ...more }), contextWith(settings).config);
  return { services, runtimeDir, reload };
}

async function freePort() {
  const { server, port } = await takePort();
  await once(server.close(), "close");
  return port;
}

const listens = (port) => dial({ host: "127.0.0.1", port }).then(Boolean, () => false);

test("it listens only once it is asked for, through reloads and restarts, until it is revoked", async () => {
  const port = await freePort();
  const first = await start({ port });
  expect(await listens(port)).toBe(false);
  const [link, same] = await Promise.all([first.services.consoleLink(), first.services.consoleLink()]);
  await first.reload();
  expect([same, await first.services.consoleLink(), await listens(port)]).toEqual([link, link, true]);

  await first.services.close();
  const second = await start({ port }, first.runtimeDir);
  expect(await listens(port)).toBe(true);
  await second.services.revokeConsole();
  expect(await listens(port)).toBe(false);
  await start({ port }, first.runtimeDir);
  expect(await listens(port)).toBe(false);
});

test("enable: false ends it and forbids it", async () => {
  const port = await freePort();
  const { services, reload } = await start({ port });
  await services.consoleLink();
  await reload({ enable: false });
  await expect(services.consoleLink()).rejects.toThrow(/forbids the console; see general.console.enable/);
  expect(await listens(port)).toBe(false);
});

test("one that the config enabled ends with that key, though its link was asked for", async () => {
  const port = await freePort();
  const { services, reload } = await start({ port, enable: true });
  await services.consoleLink();
  await reload({ enable: undefined });
  expect(await listens(port)).toBe(false);
});

test("a port that is taken gives another, unless the config enables the console on it", async () => {
  const { port } = await takePort();
  const other = Number(new URL(await (await start({ port })).services.consoleLink()).port);
  expect([other === port, await listens(other)]).toEqual([false, true]);
  const { services } = await start({ port, enable: true });
  await expect(services.consoleLink()).rejects.toThrow(/another program has that port/);
});
