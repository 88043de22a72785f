import { once } from "node:events";
import { request } from "node:http";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { MAX_UNAUTHENTICATED } from "../../../src/http/server.ts";
import { Collector } from "../../../src/metrics/collector.ts";
import { startMetrics } from "../../../src/metrics/server.ts";
import { createWorld, toConfig } from "../../fakes/world.ts";
import { camera, KEYBOARDS, keyboard, VMS } from "../broker/support.ts";

async function serve(config = {}, port = 0) {
  const general = { metrics: { enable: true, port } };
  const world = await createWorld({ vms: VMS, usbPassthrough: [KEYBOARDS], general, ...config });
  onTestFinished(() => world.close());
  const api = { configProblem: () => null };
  const server = await startMetrics({
    config: world.config,
    collector: new Collector(world.control),
    log: world.log,
    api,
  });
  onTestFinished(() => server.close());
  const url = new URL(/http:\S+/.exec(world.log.lines.join("\n"))[0]);
  const ask = async (options = {}) => {
    const [response] = await once(request(url, options).end(), "response");
    return { status: response.statusCode, type: response.headers["content-type"], body: await text(response) };
  };
  const scrape = async () =>
    Object.fromEntries([...(await ask()).body.matchAll(/^(\w.*) (\S+)$/gm)].map(([, name, value]) => [name, +value]));
  return { world, api, server, port: Number(url.port), ask, scrape };
}

test("metrics are off unless the config turns them on", async () => {
  expect((await toConfig({})).general.metrics).toMatchObject({ enable: false, host: "127.0.0.1" });
});

test("the figures follow a device into its VM and out again", async () => {
  const { world, scrape } = await serve();
  const device = keyboard();
  world.plug(device);
  await expect.poll(scrape).toMatchObject({
    'vhotplug_devices{kind="usb",state="waiting"}': 1,
    'vhotplug_vm_state{vm="work",type="qemu",state="down"}': 1,
    'vhotplug_attaches_total{kind="usb"}': 0,
  });
  world.vm("work").refusals.push(new Failure("vm_refused", "no"));
  world.vm("work").start();
  await expect.poll(scrape).toMatchObject({
    'vhotplug_devices{kind="usb",state="waiting"}': 0,
    'vhotplug_devices{kind="usb",state="attached"}': 1,
    'vhotplug_vm_state{vm="work",type="qemu",state="down"}': 0,
    'vhotplug_vm_state{vm="work",type="qemu",state="running"}': 1,
    'vhotplug_attach_failures_total{code="vm_refused"}': 1,
    'vhotplug_attaches_total{kind="usb"}': 1,
  });
  world.unplug(device);
  await expect.poll(scrape).toMatchObject({
    'vhotplug_devices{kind="usb",state="attached"}': 0,
    'vhotplug_detaches_total{kind="usb"}': 1,
  });
});

test("a refused config shows until it is mended", async () => {
  const { api, scrape } = await serve();
  api.configProblem = () => "config.yaml:3: a mistake";
  expect(await scrape()).toMatchObject({ vhotplug_config_refused: 1 });
  api.configProblem = () => null;
  expect(await scrape()).toMatchObject({ vhotplug_config_refused: 0 });
});

test("prompts are counted, and a pause shows", async () => {
  const { world, scrape } = await serve({ usbAuthorization: { enable: true } });
  const device = camera();
  world.plug(device);
  await expect.poll(scrape).toMatchObject({ vhotplug_prompts_pending: 1, vhotplug_usb_protection: 1 });
  world.unplug(device);
  world.control.pauseProtection(60);
  await expect.poll(scrape).toMatchObject({
    vhotplug_prompts_pending: 0,
    vhotplug_prompts_total: 1,
    'vhotplug_prompts_closed_total{outcome="unplugged"}': 1,
    vhotplug_usb_protection: 0,
  });
});

test("every line is well formed whatever a VM is called, and none quotes a device", async () => {
  const { world, ask, scrape } = await serve({ vms: [...VMS, { name: 'a"b\\', type: "qemu", socket: "/run/a" }] });
  world.plug(keyboard({ serial: "SECRET", product: "SECRET", productName: "SECRET", label: "SECRET" }));
  await expect.poll(scrape).toMatchObject({ 'vhotplug_devices{kind="usb",state="waiting"}': 1 });
  const { type, body } = await ask();
  expect(type).toBe("text/plain; version=0.0.4; charset=utf-8");
  expect(body).not.toContain("SECRET");
  expect(body).toContain('vm="a\\"b\\\\"');
  const line = /^(# HELP \w+ .+|# TYPE \w+ (gauge|counter)|\w+(\{(\w+="([^"\\]|\\.)*",?)+\})? [\d.]+)\n/gm;
  expect(body.replace(line, "")).toBe("");
  expect((await scrape()).process_resident_memory_bytes).toBeGreaterThan(1 << 20);
});

test("other paths, methods and host names are refused", async () => {
  const { ask } = await serve();
  const requests = [{ path: "/" }, { method: "POST" }, { headers: { host: "rebound.example" } }, { method: "HEAD" }];
  const replies = await Promise.all(requests.map(ask));
  expect(replies.map(({ status }) => status)).toEqual([404, 405, 403, 200]);
});

test("idle connections give way to a scrape, and do not hold up a stop", async () => {
  const { port, server, ask } = await serve();
  const idle = [];
  while (idle.length < MAX_UNAUTHENTICATED) {
    idle.push(connect(port, "127.0.0.1").resume());
    await once(idle.at(-1), "connect");
  }
  expect((await ask()).status).toBe(200);
  await expect.poll(() => idle[0].closed).toBe(true);
  await server.close();
  await expect.poll(() => idle.every(({ closed }) => closed)).toBe(true);
});

test("a port that is taken is named with its setting", async () => {
  const { port } = await serve();
  await expect(serve({}, port)).rejects.toThrow(/another program has that port; see general.metrics/);
});
