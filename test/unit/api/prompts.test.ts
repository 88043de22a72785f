import { expect, test } from "vitest";
import { keyboard, serve } from "./support.ts";

const guarded = (more = {}) => serve({ usbAuthorization: { enable: true }, ...more });
const stateOf = async (client) => (await client.ask("status")).devices[0].state;

test("a late subscriber gets its reply and then what is pending, and a nonce works once", async () => {
  const client = await (await guarded({ devices: [keyboard()] })).owner();
  await expect.poll(() => stateOf(client)).toBe("asking");
  client.send({ action: "enable_notifications", all: true });
  expect(await client.nextJson()).toEqual({ result: "ok" });
  const request = await client.nextJson();
  expect(request).toMatchObject({ event: "usb_request", usb_device: { sys_name: "1-4" }, risk: { level: "high" } });

  const answer = { nonce: request.nonce, verdict: "allow", scope: "model", permanent: true };
  expect(await client.ask("usb_response", answer)).toEqual({ result: "ok" });
  expect(await stateOf(client)).toBe("host");
  expect(await client.event("usb_request_closed")).toMatchObject({ nonce: request.nonce, outcome: "answered" });
  expect(await client.ask("usb_response", answer)).toMatchObject({ result: "failed" });
});

test("a client that may not answer never sees a nonce, and cannot use one", async () => {
  const daemon = await guarded({ api: { token: "never sent", grants: { tcp: ["listen", "status"] } } });
  const [owner, other] = [await daemon.owner(), await daemon.tcpClient()];
  for (const client of [owner, other]) await client.ask("enable_notifications", { all: true });
  await daemon.world.plug(keyboard());
  const { nonce } = await owner.event("usb_request");

  expect((await other.ask("status")).prompts).toMatchObject([{ nonce: null }]);
  expect(await other.ask("usb_response", { nonce, verdict: "allow" })).toMatchObject({ code: "permission_denied" });
  await owner.ask("usb_response", { nonce, verdict: "block" });
  expect(await stateOf(other)).toBe("blocked");
  expect([...other.unread, ...daemon.world.log.lines].join()).not.toContain(nonce);
});

test("a client with only prompt hears of prompts and of nothing else, and its answer counts", async () => {
  const daemon = await guarded({ api: { token: "never sent", grants: { tcp: ["prompt"] } } });
  const client = await daemon.tcpClient();
  await client.ask("enable_notifications", { all: true });
  await daemon.world.plug(keyboard());
  const { nonce } = await client.event("usb_request");
  expect((await client.ask("prompts_list")).prompts).toMatchObject([{ nonce }]);
  expect(await client.ask("usb_response", { nonce, verdict: "allow" })).toEqual({ result: "ok" });
  expect(await stateOf(await daemon.owner())).toBe("host");
  expect(client.events()).toEqual(["usb_request_closed"]);
});

test("a blocked device can be allowed later, for the host or a VM", async () => {
  const device = keyboard();
  const daemon = await guarded({ devices: [device] });
  const client = await daemon.owner();
  await client.ask("usb_block", { device: "1-4" });
  expect((await client.ask("status")).devices).toMatchObject([{ state: "blocked", answerable: true }]);
  await client.ask("usb_allow", { device: "1-4" });
  expect(await stateOf(client)).toBe("host");
  await client.ask("usb_allow", { device: "1-4", vm: "work" });
  expect(daemon.holds("work")).toEqual([device.id]);
});

test("permanent answers are listed and deleted", async () => {
  const client = await (await guarded({ devices: [keyboard()] })).owner();
  await client.ask("usb_block", { device: "1-4", scope: "vendor", permanent: true });
  const { answers } = await client.ask("answers_list");
  expect(answers).toMatchObject([{ verdict: "block", vid: "046d", pid: null, last_seen: expect.any(String) }]);
  expect(await client.ask("answers_delete", { answer: answers[0].id })).toEqual({ result: "ok" });
  expect((await client.ask("answers_list")).answers).toEqual([]);
  expect(await client.ask("answers_delete", { answer: answers[0].id })).toMatchObject({ code: "not_found" });
});

test("a pause lets in what would get a prompt, until it is ended", async () => {
  const daemon = await guarded();
  const client = await daemon.owner();
  expect((await client.ask("pause_protection", { seconds: 600 })).protection.paused_for).toBeGreaterThan(500);
  await daemon.world.plug(keyboard());
  await expect.poll(() => stateOf(client)).toBe("host");
  expect((await client.ask("pause_protection", { seconds: 0 })).protection).toEqual({ enabled: true, paused_for: 0 });
});
