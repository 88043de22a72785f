import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { startDaemon, useOwnClock } from "./running-daemon.ts";
import { camera, headset, keyboard } from "./support.ts";

useOwnClock();

const guarded = (options = {}) => ({ usbAuthorization: { enable: true, unmatched: "block", ...options } });
const own = () => keyboard({ serial: "OWN" });
const stranger = () => keyboard({ sysName: "1-7", vendorId: "1b4f", serial: "STRANGER" });
const works = (daemon, device) => daemon.world.host.hasDriver(device);
const answers = async (daemon) =>
  (await daemon.ask("answers_list")).answers.map(({ verdict, serial }) => `${verdict} ${serial}`);

describe("a pause with unmatched: block", () => {
  test("lets in a new keyboard, and only while it lasts", async () => {
    const daemon = await startDaemon(guarded());
    await daemon.ok("pause_protection", { seconds: 300 });
    const during = await daemon.plug(own());
    expect(works(daemon, during)).toBe(true);
    await daemon.ok("pause_protection", { seconds: 0 });
    const after = await daemon.plug(stranger());
    expect([works(daemon, during), works(daemon, after)]).toEqual([true, false]);
  });

  test("lets in a keyboard that was blocked before it, but nothing that a rule or an answer blocks", async () => {
    const daemon = await startDaemon(guarded({ hostDeny: [{ interfaceClass: 14 }] }));
    const devices = [await daemon.plug(own()), await daemon.plug(camera()), await daemon.plug(headset())];
    await daemon.ok("usb_block", { device: devices[2].id, permanent: true });
    await daemon.ok("pause_protection", { seconds: 300 });
    expect(devices.map((device) => works(daemon, device))).toEqual([true, false, false]);
  });
});

test.each([
  [{ hostAllow: [{ vendorId: "046d", socket: "pci-0000:00:14.0/4" }] }, /; \S+hostAllow\[0\] wants socket "\S+4", but/],
  [{ hostRules: [{ allow: [{ vendorId: "046d", path: "1-4" }] }] }, /; \S+allow\[0\] wants path "1-4", but .* "1-7"$/],
  [{ hostRules: [{ block: [{ vendorId: "046d", path: "1-4" }] }] }, /is block$/],
  [{ hostAllow: [{ path: "1-4" }, { vendorId: "1b4f", path: "1-4" }] }, /is block$/],
])("a keyboard that a rule allows only in another port is told so: %j", async (rules, reason) => {
  const daemon = await startDaemon(guarded(rules));
  const moved = await daemon.plug(keyboard({ sysName: "1-7" }));
  expect(await daemon.statusOf(moved)).toMatchObject({ state: "blocked", reason: expect.stringMatching(reason) });
});

test("a one-off block is not called a release once authorization is off", async () => {
  const daemon = await startDaemon(guarded());
  const device = await daemon.plug(own());
  await daemon.ok("usb_block", { device: device.id });
  await daemon.reload(guarded({ enable: false }));
  expect(await daemon.statusOf(device)).toMatchObject({ state: "host", reason: "no rule matches it" });
});

describe("a device that is plugged in before the daemon starts", () => {
  test("is remembered at the first start, if no rule covers it, and judged at each later one", async () => {
    const config = guarded({ hostDeny: [{ interfaceClass: 14 }], hostAllow: [{ interfaceClass: 1 }] });
    const first = [own(), camera(), headset()];
    const daemon = await startDaemon(config, first);
    expect(first.map((device) => works(daemon, device))).toEqual([true, false, true]);
    expect(await answers(daemon)).toEqual(["allow OWN"]);

    const later = [own(), stranger()];
    await daemon.reboot(later);
    expect(later.map((device) => works(daemon, device))).toEqual([true, false]);
    expect(await answers(daemon)).toEqual(["allow OWN"]);
  });

  test("is remembered when a reload turns authorization on", async () => {
    const daemon = await startDaemon({}, [own()]);
    await daemon.reload(guarded());
    expect(await answers(daemon)).toEqual(["allow OWN"]);
    const later = [own(), stranger()];
    await daemon.reboot(later, guarded());
    expect(later.map((device) => works(daemon, device))).toEqual([true, false]);
  });

  test("is remembered if it was released from its rule's VM", async () => {
    const device = own();
    const daemon = await startDaemon({ usbPassthrough: [{ targetVm: "work", allow: [{ serial: "OWN" }] }] }, [device]);
    await daemon.ok("usb_release", { device: device.id });
    await daemon.reload(guarded());
    expect([works(daemon, device), await answers(daemon)]).toEqual([true, ["allow OWN"]]);
  });

  test.each(["ran out", "was answered for once"])("is remembered if an earlier prompt %s", async (outcome) => {
    const daemon = await startDaemon(guarded({ unmatched: "ask", promptTimeout: 1 }));
    const device = await daemon.plug(own());
    if (outcome !== "ran out") await daemon.ok("usb_allow", { device: device.id });
    await daemon.reload(guarded({ enable: false }));
    await daemon.reload(guarded());
    expect([works(daemon, device), await answers(daemon)]).toEqual([true, ["allow OWN"]]);
  });

  test("gets a prompt and no driver, though nothing was connected at the first start", async () => {
    const daemon = await startDaemon(guarded({ unmatched: "ask", promptTimeout: 300 }));
    const device = stranger();
    await daemon.reboot([device]);
    expect(works(daemon, device)).toBe(false);
    expect((await daemon.ask("status")).prompts).toMatchObject([{ device: device.id }]);
  });

  test("is not remembered again once its answer is deleted", async () => {
    const daemon = await startDaemon(guarded(), [own()]);
    const listed = (await daemon.ask("answers_list")).answers;
    expect(listed).toHaveLength(1);
    await daemon.ok("answers_delete", { answer: listed[0].id });
    const device = own();
    await daemon.reboot([device]);
    expect([works(daemon, device), await answers(daemon)]).toEqual([false, []]);
  });

  test("is not remembered with deauthorizeUnmatched, nor when that is dropped later", async () => {
    const [first, later] = [own(), own()];
    const daemon = await startDaemon(guarded({ deauthorizeUnmatched: true }), [first]);
    expect([works(daemon, first), await answers(daemon)]).toEqual([false, []]);
    await daemon.reboot([later], guarded());
    expect([works(daemon, later), await answers(daemon)]).toEqual([false, []]);
  });

  test("is remembered at the first start on the answers of release 2.0, unless the kernel is blocking it", async () => {
    const daemon = await startDaemon({}, [own()]);
    const { world } = daemon;
    world.close();
    world.files.answers = readFileSync(
      new URL("../../fixtures/format-1/vhotplug.state.answers", import.meta.url),
      "utf8",
    );
    world.host.guarded = true;
    const blocked = await daemon.plug(stranger());
    await daemon.reload(guarded());
    await daemon.restart();
    expect((await answers(daemon)).sort()).toEqual(["allow OWN", "allow S4"]);
    expect(works(daemon, blocked)).toBe(false);

    const later = [own(), stranger()];
    await daemon.reboot(later, guarded());
    expect(later.map((device) => works(daemon, device))).toEqual([true, false]);
  });
});

describe("the release of a loan gives the host no more than its own verdict", () => {
  async function lendAndRelease(daemon, device, permanent = false) {
    await daemon.ok("usb_attach", { device: device.id, vm: "work", permanent });
    expect(daemon.vmOf(device)).toBe("work");
    const reply = await daemon.ask("usb_release", { device: device.id });
    expect(daemon.vmOf(device)).toBe(null);
    return JSON.stringify(reply);
  }

  test.each([false, true])("an always-blocked keyboard is blocked again (permanent loan: %s)", async (permanent) => {
    const daemon = await startDaemon(guarded({ unmatched: "allow" }));
    const device = await daemon.plug(stranger());
    await daemon.ok("usb_block", { device: device.id, permanent: true });
    const reply = await lendAndRelease(daemon, device, permanent);
    expect(works(daemon, device)).toBe(false);
    expect(reply).toMatch(/block/);
    expect(await daemon.statusOf(device)).toMatchObject({ state: "blocked" });
    await daemon.restart();
    expect(works(daemon, device)).toBe(false);
  });

  test.each(["block", "ask"])(
    "a keyboard that nobody has allowed gets no driver (unmatched: %s)",
    async (unmatched) => {
      const daemon = await startDaemon(guarded({ unmatched, promptTimeout: 300 }));
      const device = await daemon.plug(stranger());
      const reply = await lendAndRelease(daemon, device);
      expect(works(daemon, device)).toBe(false);
      expect(reply).toMatch(/block|ask|allow|prompt/);
    },
  );

  test.each([false, true])("an allowed keyboard works again (permanent answer: %s)", async (permanent) => {
    const daemon = await startDaemon(guarded());
    const device = await daemon.plug(own());
    await daemon.ok("usb_allow", { device: device.id, permanent });
    await lendAndRelease(daemon, device);
    expect(works(daemon, device)).toBe(true);
  });
});

test("a device that is allowed on the host for once stays there after a dropout, despite its remembered VM", async () => {
  const daemon = await startDaemon(guarded());
  const device = await daemon.plug(own());
  await daemon.ok("usb_allow", { device: device.id, vm: "work", permanent: true });
  await daemon.ok("usb_allow", { device: device.id });
  daemon.world.unplug(device);
  const back = await daemon.plug(own());
  expect([daemon.vmOf(back), works(daemon, back)]).toEqual([null, true]);
});
