// The page says only what is so, and offers only what can work.
import { expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { evdevDevice, usbDevice } from "../../fakes/devices.ts";
import { camera, serveWorld } from "../../fakes/served-world.ts";
import { button, open, press, region, row } from "../../support/browser.ts";
import { descriptionOf, isInSight, openConsole, PHONE, stopClock, visit } from "./support.ts";

const NO_GUARD = { usbAuthorization: {} };
const DESK = { allowedVms: ["work", "media"], chooseVm: "running", tag: "desk", allow: [{ productId: "c31c" }] };

const problems = (page) => page.locator(".problem");
const expectRefused = async (target, reason) => {
  await expect.poll(() => descriptionOf(target)).toMatch(reason);
  expect(await target.isEnabled()).toBe(false);
};

test("the error about a frozen VM goes when it thaws", async () => {
  const { page, world } = await openConsole();
  await world.plug(camera());
  await press(row(page, "Host", "BRIO"), "Attach to work");
  await row(page, "work", "BRIO").getByText("Attached", { exact: true }).waitFor();
  world.vm("media").freeze();
  await press(row(page, "work", "BRIO"), "Move to media");
  expect(await problems(page).textContent()).toContain("media does not answer");

  world.vm("media").thaw();
  await region(page, "media").getByText("Running", { exact: true }).waitFor();
  expect(await problems(page).allTextContents()).toEqual([]);
});

test("the error about a lost connection goes when it is back", async () => {
  const { link, world } = await serveWorld();
  await world.plug(camera());
  const page = await visit(link(), {}, (blank) =>
    blank.routeWebSocket(/api/, (socket) => {
      const daemon = socket.connectToServer();
      socket.onMessage((message) => {
        daemon.send(message);
        if (JSON.parse(message).action === "usb_attach") void socket.close();
      });
    }),
  );
  await page.route("**/link?*", (route) => route.abort());
  await press(row(page, "Host", "BRIO"), "Attach to work");
  await problems(page).waitFor();

  await page.unrouteAll();
  await page.getByText("Disconnected from the daemon").waitFor({ state: "detached" });
  await row(page, "work", "BRIO").getByText("Attached", { exact: true }).waitFor();
  expect(await problems(page).allTextContents()).toEqual([]);
});

test("what an answer says of a stopped VM goes when it starts", async () => {
  const { page, world } = await openConsole();
  await world.vm("work").stop();
  await world.plug(usbDevice());
  await page.getByLabel("Allow it for").selectOption("work");
  await button(page, "Allow once").click();
  expect(await problems(page).textContent()).toContain("work is not running");

  await world.vm("work").start();
  await row(page, "work", "K120").getByText("Attached", { exact: true }).waitFor();
  expect(await problems(page).allTextContents()).toEqual([]);
});

test("an open row drops a refusal whose cause has gone", async () => {
  const { page, world } = await openConsole(NO_GUARD);
  const stick = usbDevice();
  await world.plug(stick);
  world.host.protect(stick, "it backs the mount /mnt");
  await button(page, "Lend…").click();
  await page.getByText("cannot be lent, because it backs the mount /mnt").waitFor();
  world.host.protect(stick, null);
  await button(page, "Lend to work").click();
  await expect.poll(() => world.vm("work").holds()).toEqual([stick.id]);
});

test("a daemon that hangs is noticed within 10 s, and so is its recovery", async () => {
  const { link, world } = await serveWorld();
  await world.plug(camera());
  let hangs = false;
  const page = await visit(link(), {}, async (blank) => {
    await blank.clock.install();
    await blank.routeWebSocket(/api/, (socket) => {
      const daemon = socket.connectToServer();
      socket.onMessage((message) => hangs || daemon.send(message));
    });
  });
  const attach = button(await open(row(page, "Host", "BRIO")), "Attach to work");
  await attach.waitFor();
  hangs = true;
  await attach.click();
  await page.clock.runFor(10_000);
  expect(await page.getByText("The daemon does not answer").count()).toBe(1);
  expect(await attach.isEnabled()).toBe(false);

  hangs = false;
  await page.clock.runFor(10_000);
  await page.getByText("Protection is on").waitFor();
  expect(await problems(page).count()).toBe(0);
});

test("on a phone a switch can be read, says where its devices are, and shows its error", async () => {
  const { page, world } = await openConsole({ ...NO_GUARD, usbPassthrough: [DESK] }, PHONE);
  await world.plug(usbDevice());
  const desk = row(page, "Switch by tag", "desk");
  await button(desk, "Switch to media").waitFor();
  expect((await desk.getByRole("heading").boundingBox()).width).toBeGreaterThan(250);
  expect((await desk.boundingBox()).height).toBeLessThan(200);
  await desk.getByText("Keyboard K120: in work").waitFor();

  world.vm("media").refusals.push(new Failure("no_free_port", "media has no free port"));
  await button(desk, "Switch to media").click();
  expect(await desk.getByRole("alert").textContent()).toContain("no free port");
  expect(await isInSight(desk.getByRole("alert"))).toBe(true);
});

test("a VM that cannot take USB is not offered, and the page says what it needs", async () => {
  const vms = ["work", "media", { name: "firewall", type: "cloud-hypervisor" }];
  const { page, world } = await openConsole({ vms });
  await world.plug(usbDevice());
  await page.getByRole("option", { name: "firewall", disabled: true }).waitFor({ state: "attached" });
  await button(page, "Allow once").click();
  await row(page, "Host", "K120").getByText("On host").waitFor();
  await button(page, "Lend…").click();
  await expectRefused(button(page, "Lend to firewall"), /cannot take USB devices.*usbip/);
});

test("a frozen VM is not offered, and has advice", async () => {
  const { page, world } = await openConsole();
  await world.plug(camera());
  world.vm("media").freeze();
  world.vm("media").hint();
  await region(page, "media").getByText("Not responding").waitFor();
  expect(await region(page, "media").textContent()).toContain("restart the VM");
  await expectRefused(button(await open(row(page, "Host", "BRIO")), "Attach to media"), /media does not answer/);
});

test("a full VM is not offered until it has room", async () => {
  const { page, world } = await openConsole();
  world.vm("media").capacity = 0;
  await world.plug(camera());
  await expectRefused(button(await open(row(page, "Host", "BRIO")), "Attach to media"), /media has no free port/);
  world.vm("media").capacity = 1;
  await button(page, "Attach to media").click();
  await row(page, "media", "BRIO").getByText("Attached", { exact: true }).waitFor();
});

test("a VM that is out of reach has its cause, and no advice to start it", async () => {
  const { page, world } = await openConsole({ stopped: ["work", "media"] });
  await world.plug(camera());
  const attach = button(await open(row(page, "Host", "BRIO")), "Attach to media");
  world.vm("media").absence = "the network is down";
  world.vm("media").hint();
  await expectRefused(attach, /^work is not running; start it firstmedia is out of reach: the network is down$/);
});

test("the note under a VM's name goes with its cause, although the VM's state stays", async () => {
  const { link, world } = await serveWorld();
  world.vm("media").absence = "the network is down";
  world.vm("media").stop();
  await expect.poll(() => world.control.vms()[1].reason).toContain("out of reach");
  const page = await visit(link());
  await page.getByText("Stopped VMs without devices").click();
  const note = region(page, "media").getByText("the network is down");
  await note.waitFor();
  world.vm("media").absence = undefined;
  world.vm("media").hint();
  await note.waitFor({ state: "detached" });
});

test("a device from another machine is listed under its VM for as long as it is there", async () => {
  const { page, pairs } = await openConsole();
  const devices = [{ label: "10c4:ea60 at 1-2", vm: "media" }];
  pairs.push({ name: "attic", direction: "from", devices }, { name: "cellar", direction: "to", devices });
  await row(page, "media", "10c4:ea60").getByText("it is plugged into attic").waitFor();
  expect(await page.locator(".row").count()).toBe(1);
  await page.getByRole("searchbox").fill("attic");
  await page.getByText("1 device matches").waitFor();
  devices.pop();
  await page.getByText("No device matches").waitFor();
});

test("a device with a blank name has a heading", async () => {
  const { page, world } = await openConsole({ evdevPassthrough: [] });
  const device = evdevDevice({ name: " " });
  await world.plug(device);
  await page.getByText("without a rule").click();
  expect(await page.locator(".row h3").textContent()).toBe(device.sysName);
});

test("a request that was never sent is not said to be under way", async () => {
  const { page, world, stopServing } = await openConsole(NO_GUARD);
  await world.plug(usbDevice());
  await button(await open(row(page, "Host", "K120")), "Lend to work").press("Enter");
  const code = await page.getByRole("dialog").getByRole("img").getAttribute("aria-label");
  await stopServing();
  await page.getByText("Disconnected from the daemon").waitFor();
  await page.keyboard.type(`${code.replaceAll(" ", "")}\n`);
  expect(await problems(page).textContent()).toContain("nothing was sent");
});

test("on a slow connection, a loan cannot be made on the terms from before “Remember” was ticked", async () => {
  const { link, world } = await serveWorld(NO_GUARD);
  await world.plug(usbDevice({ serial: "K1" }));
  let endDelay: () => void;
  const delay = new Promise((resolve) => (endDelay = resolve));
  const page = await visit(link(), {}, (blank) =>
    blank.routeWebSocket(/api/, (socket) => {
      const daemon = socket.connectToServer();
      socket.onMessage(async (message) => {
        if (JSON.parse(message).permanent) await delay;
        daemon.send(message);
      });
    }),
  );
  const lend = button(await open(row(page, "Host", "K120")), "Lend to work");
  await lend.click({ trial: true });
  await page.getByRole("checkbox").check();
  expect(await lend.isEnabled()).toBe(false);
  endDelay();
  await lend.click();
  await expect.poll(() => world.control.rememberedAnswers()).toMatchObject([{ vm: "work", serial: "K1" }]);
});

test("a switch to the host is not offered without hostAllow", async () => {
  const { page, world } = await openConsole({ usbPassthrough: [DESK] });
  await world.plug(usbDevice());
  await expectRefused(button(page, "Switch to the host"), /add it to hostAllow/);
});

test("a reserved device names its holder, and cannot be moved", async () => {
  const { page, world } = await openConsole({ usbPassthrough: [DESK] });
  await world.plug(usbDevice());
  world.control.reserveDevice({ holder: "nightly tests", vm: "media", wants: { tag: "desk" } });
  const board = row(page, "media", "K120");
  await board.getByText(/reserved .*by nightly tests since/).waitFor();
  expect((await board.textContent()).match(/nightly tests/g)).toHaveLength(1);
  await expectRefused(button(await open(board), "Move to work"), /reserved for media by nightly tests/);
});

test("with no VM running, a loan is still offered: ahead, and with a scope", async () => {
  const { page, world } = await openConsole({ ...NO_GUARD, stopped: ["work", "media"] });
  const stick = usbDevice();
  await world.plug(stick);
  await button(page, "Lend…").click();
  await page.getByText("It has no serial number").waitFor();
  await page.getByLabel("A remembered loan covers").selectOption("model");
  await button(page, "Lend ahead to media").click();
  await row(page, "media", "K120").getByText("Waiting", { exact: true }).waitFor();
  expect(world.control.rememberedAnswers()).toMatchObject([{ vm: "media", scope: "model", loan: true }]);

  await world.vm("media").start();
  await row(page, "media", "K120").getByText("Attached", { exact: true }).waitFor();
  expect(await problems(page).count()).toBe(0);

  await world.unplug(stick);
  const missing = await open(row(page, "Needs attention", "K120"));
  expect(await missing.textContent()).toMatch(/Missing · media last seen/);
  await missing.getByText("History").click();
  await expect.poll(() => missing.getByRole("list").textContent()).toMatch(/was unplugged.*was attached to media/);
  await button(missing, "Forget the loan").click();
  await region(page, "Needs attention").waitFor({ state: "detached" });
  expect(world.control.rememberedAnswers()).toEqual([]);
});

test("a refused loan keeps the row open and “Remember” ticked", async () => {
  const { page, world } = await openConsole(NO_GUARD);
  await world.plug(usbDevice({ serial: "K1" }));
  world.vm("work").refusals.push(new Failure("vm_refused", "the hypervisor said no"));
  await button(page, "Lend…").click();
  await page.getByRole("checkbox").check();
  await button(page, "Lend to work").click();
  expect(await problems(page).textContent()).toContain("the hypervisor said no");
  expect(await page.getByRole("checkbox", { checked: true }).count()).toBe(1);

  await button(page, "Lend to work").click();
  await expect.poll(() => world.control.rememberedAnswers()).toMatchObject([{ vm: "work", serial: "K1" }]);
});

test("a double click leaves the row open, and a button that ignores clicks looks it", async () => {
  const { page, world } = await openConsole(NO_GUARD);
  for (const device of [camera(), usbDevice()]) await world.plug(device);
  await stopClock(page);
  const attach = button(await open(row(page, "Host", "BRIO")), "Attach to work");
  expect(await attach.isEnabled()).toBe(false);
  expect(await attach.evaluate((element) => getComputedStyle(element).opacity)).toBe("0.5");

  await button(page, "Lend…").dblclick({ force: true });
  await button(page, "Lend to work").waitFor();
});
