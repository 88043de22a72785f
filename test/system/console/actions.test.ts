import { once } from "node:events";
import { createServer } from "node:http";
import { expect, onTestFinished, test } from "vitest";
import { WebSocket } from "ws";
import { CLOSE_BAD_TOKEN } from "../../../src/console/handshake.ts";
import { blockDevice, evdevDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { camera, launch, serveWorld } from "../../fakes/served-world.ts";
import { button, open, press, region, row } from "../../support/browser.ts";
import { browser, openConsole, stopClock, visit } from "./support.ts";

const focused = (page) => page.evaluate(() => document.activeElement.tagName);

test("answers a prompt for good, and forgets the answer", async () => {
  const { page, world, view } = await openConsole();
  const keyboard = usbDevice();
  await world.plug(keyboard);
  const prompt = page.getByRole("article", { name: "Keyboard K120" });
  expect(await prompt.textContent()).toMatch(/Blocked in [45]:\d\d.*High risk.*can type commands/);
  const before = await prompt.getByRole("timer").textContent();
  await expect.poll(() => prompt.getByRole("timer").textContent()).not.toBe(before);

  await prompt.getByLabel("“Always” covers").selectOption("model");
  await prompt.getByLabel("Allow it for").selectOption("work");
  await button(prompt, "Always allow").click();
  await row(page, "work", "Keyboard K120").waitFor();
  expect(world.vm("work").holds()).toEqual([keyboard.id]);
  expect(world.control.rememberedAnswers()).toMatchObject([{ verdict: "allow", scope: "model", vm: "work" }]);
  expect(await prompt.count()).toBe(0);
  expect(view(keyboard).state).toBe("attached");

  await button(row(page, "Remembered answers", "Keyboard K120"), "Delete").click();
  await page.getByText("Answers given with “Always” appear here").waitFor();
  expect(world.control.rememberedAnswers()).toEqual([]);
});

test("shows a prompt from before it was opened, and allows a device that was blocked", async () => {
  const { world, view, link } = await serveWorld();
  const keyboard = usbDevice();
  await world.plug(keyboard);
  const page = await visit(link());
  await button(page, "Block once").click();
  await expect.poll(() => view(keyboard).state).toBe("blocked");

  const blocked = row(page, "Host", "Keyboard K120");
  await button(blocked, "Allow…").click();
  await blocked.getByText("High risk").waitFor();
  await button(blocked, "Allow once").click();
  await blocked.getByText("On host").waitFor();
  expect(view(keyboard).state).toBe("host");
  expect(await region(page, "Recent activity").textContent()).toMatch(/is with the host.*was blocked.*asked for/);
});

test("moves a device between VMs, and says why when it cannot", async () => {
  const { page, world } = await openConsole();
  const webcam = camera();
  await world.plug(webcam);
  await press(row(page, "Host", "BRIO"), "Attach to work");
  await press(row(page, "work", "BRIO"), "Move to media");
  await row(page, "media", "BRIO").waitFor();
  expect([world.vm("work").holds(), world.vm("media").holds()]).toEqual([[], [webcam.id]]);

  await press(row(page, "media", "BRIO"), "Detach");
  await row(page, "Host", "BRIO").getByText("Detached", { exact: true }).waitFor();
  await world.vm("work").stop();
  await page.getByText("Stopped VMs without devices (1)").click();
  await region(page, "work").getByText("Not running", { exact: true }).waitFor();
  await (await open(row(page, "Host", "BRIO"))).getByText("work is not running; start it first").waitFor();
  expect(await button(page, "Attach to work").isEnabled()).toBe(false);
  expect(await row(page, "Host", "BRIO").textContent()).toContain("you detached it");

  world.diskFull = true;
  await press(row(page, "Host", "BRIO"), "Attach to media");
  expect(await row(page, "Host", "BRIO").getByRole("alert").textContent()).toContain("no space left");
  expect(world.vm("media").holds()).toEqual([]);
});

test("shows a device that waits under its VM, and can keep it out", async () => {
  const { page, world } = await openConsole({
    usbPassthrough: [{ targetVm: "work", allow: [{ interfaceClass: "video" }] }],
  });
  await world.plug(camera());
  await row(page, "work", "BRIO").getByText("it matches USB rule 1").waitFor();
  await world.vm("work").stop();
  await row(page, "work", "BRIO").getByText("Waiting", { exact: true }).waitFor();
  await press(row(page, "work", "BRIO"), "Detach");
  await row(page, "Host", "BRIO").getByText("Detached", { exact: true }).waitFor();
});

test("lends a device, shows the rule that would, and takes it back", async () => {
  const { page, world } = await openConsole({ usbAuthorization: {} }, { viewport: { width: 340, height: 700 } });
  const keyboard = usbDevice({ serial: "K1" });
  await world.plug(keyboard);
  await button(row(page, "Host", "K120"), "Lend…").click();
  await page.getByText("Show as a rule").click();
  expect(await page.locator("pre").last().textContent()).toMatch(/targetVm: "work".*serial: "K1"/s);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(340);
  await button(page, "Lend to media").click();
  await row(page, "media", "K120").getByText("Attached", { exact: true }).waitFor();
  expect([world.vm("media").holds(), world.control.rememberedAnswers()]).toEqual([[keyboard.id], []]);

  await press(row(page, "media", "K120"), "Return to host");
  await row(page, "Host", "K120").getByText("you gave it back to the host").waitFor();
  expect(world.vm("media").holds()).toEqual([]);
});

test.each([
  ["a disk", () => blockDevice({ partition: 1, fsLabel: "BACKUP" }), "Disk"],
  ["a PCI card", pciDevice, "PCI"],
  ["an input device", evdevDevice, "Input"],
])("detaches and attaches %s", async (_, make, kind) => {
  const { page, world } = await openConsole({
    pciPassthrough: [{ targetVm: "work", allow: [{ address: "0000:01:00.0" }] }],
    evdevPassthrough: [{ targetVm: "work", allow: [{ name: "AT Translated" }] }],
  });
  const device = make();
  await world.plug(device);
  await press(region(page, "work").getByRole("listitem").filter({ hasText: kind }), "Detach");
  await expect.poll(() => world.vm("work").holds()).toEqual([]);
  await press(region(page, "Host").getByRole("listitem"), "Attach to work");
  await expect.poll(() => world.vm("work").holds()).toEqual([device.id]);
});

test("shows a product name made of HTML as text, within a phone's width", async () => {
  const { page, world } = await openConsole({}, { viewport: { width: 340, height: 700 } });
  const html = '<img src=x onerror="alert(1)"><b>Safe</b>';
  await world.plug(usbDevice({ vendorName: null, productName: `${html}\u202e${"W".repeat(300)}` }));
  await button(page, "Always block").click();
  await row(page, "Remembered answers", html).waitFor();
  await world.plug(
    usbDevice({ sysName: "1-2", productId: "0001", vendorName: null, productName: html + "W".repeat(300) }),
  );

  expect(await page.getByRole("article").getByRole("heading").textContent()).toMatch(/^<img src=x .*<\/b>W{1,80}…$/);
  expect(await page.locator("main").locator("img, b").count()).toBe(0);
  expect(await page.locator("body").textContent()).not.toContain("\u202e");
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBeLessThanOrEqual(340);
});

test("says at once when protection has failed, and why", async () => {
  const { page, world } = await openConsole();
  await page.getByText("Protection is on").waitFor();
  world.host.breakGuard("usb1 is open");
  const banner = page.getByRole("alert").filter({ hasText: "protection" });
  expect(await banner.textContent()).toBe("USB protection has failedusb1 is open");
  expect(await page.getByText("Protection is on").count()).toBe(0);
});

test("says that the config file is refused, until it is mended", async () => {
  const { page, api } = await openConsole();
  api().setConfigProblem("config.yaml:3: <b>a mistake</b>");
  const banner = page.getByRole("alert").filter({ hasText: "refused" });
  expect(await banner.textContent()).toMatch(/^The config file is refused.*<b>a mistake<\/b>$/);
  api().setConfigProblem(null);
  await banner.waitFor({ state: "detached" });
});

test("lets no blind keys approve a device or pause protection", async () => {
  const { page, world, view } = await openConsole();
  const keyboard = usbDevice();
  await world.plug(keyboard);
  await button(page, "Allow once").waitFor();
  expect(await focused(page)).toBe("BODY");
  for (const key of ["Enter", "Space", "y", "Enter"]) await page.keyboard.press(key);

  for (const name of ["Allow once", "Always allow", "Pause"]) {
    await button(page, name).focus();
    await page.keyboard.press("Enter");
    await page.getByRole("dialog").waitFor();
    for (const key of ["Enter", "Enter", "Tab", "Tab", "Enter", "Escape"]) await page.keyboard.press(key);
    await page.getByRole("dialog").waitFor({ state: "detached" });
  }

  await button(page, "Allow once").press("Space");
  const code = async () =>
    (await page.getByRole("dialog").getByRole("img").first().getAttribute("aria-label")).replaceAll(" ", "");
  const first = await code();
  await page.keyboard.type("aaaaa\n");
  await page.getByText("That was not the code").waitFor();
  expect(await code()).not.toBe(first);
  expect([view(keyboard).state, world.control.protection().pausedUntil]).toEqual(["asking", null]);

  await page.keyboard.type(`${await code()}\n`);
  await expect.poll(() => view(keyboard).state).toBe("host");
  await expect.poll(() => focused(page)).toBe("MAIN");
});

test("takes no click on an allow button that slid under the pointer", async () => {
  // Tall enough that nothing scrolls.
  const { page, world, view } = await openConsole({}, { viewport: { width: 1200, height: 1600 } });
  const [first, second] = [usbDevice(), usbDevice({ sysName: "1-2", productName: "Intruder" })];
  for (const device of [first, second]) await world.plug(device);
  await expect.poll(() => button(page.getByRole("article", { name: "Intruder" }), "Allow once").isEnabled()).toBe(true);
  await button(page.getByRole("article").first(), "Allow once").hover();

  await stopClock(page);
  await world.unplug(first);
  await expect.poll(() => page.getByRole("article").count()).toBe(1);
  expect(await page.locator("button:hover").textContent()).toBe("Allow once");
  await page.mouse.down();
  await page.mouse.up();

  await button(page, "Block once").press("Enter");
  await expect.poll(() => view(second).state).toBe("blocked");
});

test("holds an allow button that moved because the page got shorter", async () => {
  const { page, world } = await openConsole({}, { viewport: { width: 1200, height: 900 } });
  const devices = [1, 2, 3].map((port) => usbDevice({ sysName: `1-${port}` }));
  for (const device of devices) await world.plug(device);
  await expect.poll(() => page.getByRole("article").count()).toBe(3);
  await page.evaluate(() => scrollTo(0, document.body.scrollHeight));
  const allow = button(page.getByRole("article").first(), "Allow once");
  await expect.poll(() => allow.isEnabled()).toBe(true);

  await stopClock(page);
  await world.unplug(devices[2]);
  await expect.poll(() => allow.isEnabled()).toBe(false);
});

test("keeps the focus across updates, and follows a row that moves", async () => {
  const { page, world } = await openConsole();
  await world.plug(camera());
  await button(await open(row(page, "Host", "BRIO")), "Attach to media").focus();
  await world.plug(usbDevice());
  await page.getByRole("article").waitFor();
  await page.keyboard.press("Enter");
  await row(page, "media", "BRIO").and(page.locator(":focus")).waitFor();
  expect(await focused(page)).toBe("LI");
});

test("pauses protection and resumes it", async () => {
  const { page, world, view } = await openConsole();
  await page.getByLabel("Length of the pause").selectOption("15");
  await button(page, "Pause").click();
  await page.getByText(/Paused for 1[45]:\d\d/).waitFor();
  const keyboard = usbDevice();
  await world.plug(keyboard);
  await expect.poll(() => view(keyboard).state).toBe("host");
  await button(page, "Resume now").click();
  await page.getByText("Protection is on", { exact: true }).waitFor();
  expect(world.control.protection().pausedUntil).toBeNull();
});

test("reconnects by itself after the daemon restarts", async () => {
  const { page, world, serve, stopServing } = await openConsole();
  await stopServing();
  await page.getByText("Disconnected from the daemon").waitFor();
  await world.restart();
  await world.plug(usbDevice());
  await serve();
  await page.getByRole("article", { name: "Keyboard K120" }).waitFor();
  await expect.poll(() => page.getByText("Disconnected from the daemon").count()).toBe(0);
});

test("a revoked link ends its open page, which cannot come back by itself", async () => {
  const { page, link, cli } = await openConsole();
  expect(await launch(process.execPath, cli("console", "--revoke")).exit).toBe(0);
  await page.getByText("This link is not valid").waitFor();

  const asked = launch(process.execPath, cli("console"));
  await asked.exit;
  await region(await visit(asked.output.trim()), "Host").waitFor();
  await (await visit(new URL(new URL(link()).hash, asked.output).href)).getByText("This link is not valid").waitFor();
});

test("a page that was away during a revocation does not come back either", async () => {
  const { page, cli, serve, stopServing } = await openConsole();
  await page.route("**/link?*", (route) => route.abort());
  await stopServing();
  await serve();
  expect(await launch(process.execPath, cli("console", "--revoke")).exit).toBe(0);
  await page.unrouteAll();
  await page.getByText("This link is not valid").waitFor();
});

test("whoever takes the port from a stopped daemon gets nothing that works, and leaves nothing that lasts", async () => {
  const { link, serve, stopServing } = await serveWorld();
  const context = await browser.newContext();
  onTestFinished(() => context.close());
  const [waiting, reloaded] = [await context.newPage(), await context.newPage()];
  for (const page of [waiting, reloaded]) {
    await page.goto(link());
    await region(page, "Host").waitFor();
  }
  const port = Number(new URL(link()).port);
  await stopServing();

  // Its page hands over what is stored, and installs a service worker that answers every later visit to the origin.
  const worker = `addEventListener("fetch", (event) => event.request.mode === "navigate" && event.respondWith(new Response("taken")))`;
  const script = `navigator.serviceWorker.register("/worker.js"); navigator.serviceWorker.ready.then(() =>
    fetch("/loot/" + Object.values({ ...sessionStorage, ...localStorage }).join("/")))`;
  const heard = [];
  const hear = ({ url, headers }) => heard.push(`${url} ${headers["sec-websocket-protocol"]} ${headers.cookie}`);
  const squatter = createServer((request, response) => {
    hear(request);
    const isWorker = request.url === "/worker.js";
    response.writeHead(200, { "Content-Type": isWorker ? "text/javascript" : "text/html", Connection: "close" });
    response.end(isWorker ? worker : `<script>${script}</script>`);
  }).on("upgrade", (request, socket) => hear(request) && socket.destroy());
  await once(squatter.listen(port, "127.0.0.1"), "listening");
  await reloaded.reload();
  await expect.poll(() => heard.join("\n")).toMatch(/^\/loot\/[\w-]{32,}/m);
  await expect.poll(() => heard.join("\n")).toMatch(/^\/(link|api)/m);
  squatter.closeAllConnections();
  await once(squatter.close(), "close");

  await serve();
  for (const secret of new Set(heard.join().match(/[\w-]{32,}/g))) {
    const origin = `http://127.0.0.1:${port}`;
    const socket = new WebSocket(`ws://127.0.0.1:${port}/api`, ["vhotplug", `token.${secret}`], { origin });
    const outcome = await new Promise((resolve) => socket.on("message", () => resolve("let in")).on("close", resolve));
    expect(outcome).toBe(CLOSE_BAD_TOKEN);
  }
  await reloaded.reload();
  expect(await reloaded.locator("body").textContent()).toBe("taken");
  await reloaded.goto(link());
  for (const page of [reloaded, waiting]) await page.getByText("Protection is on").waitFor();
});

test("explains a missing or wrong token, and hides a right one", async () => {
  const link = (await serveWorld()).link();
  const [address] = link.split("#");
  const page = await visit(address);
  await page.getByText("This page needs its link").waitFor();
  await page.goto(`${address}#token=wrong`);
  await page.getByText("This link is not valid").waitFor();
  await page.goto(link);
  await region(page, "Host").getByText("No devices").waitFor();
  expect(page.url()).toBe(address);
  await page.reload();
  await region(page, "Host").waitFor();
});

test("shows the warnings of a reply, until they are dismissed", async () => {
  const rule = { allowedVms: ["work", "media"], chooseVm: "running", tag: "desk", allow: [{ vendorId: "046d" }] };
  const { page, world } = await openConsole({ usbPassthrough: [rule] });
  const stick = usbDevice({ sysName: "1-2", productName: "Stick", interfaces: interfaces(":080650:") });
  for (const device of [usbDevice(), stick]) await world.plug(device);
  const desk = row(page, "Switch by tag", "desk");
  await row(page, "work", "Stick").waitFor();
  await button(desk, "Switch to media").click();
  expect(await desk.getByRole("alert").textContent()).toMatch(/1-2.* stays in work, because it is writable storage/);
  expect(world.vm("work").holds()).toEqual([stick.id]);
  await button(desk, "Dismiss").click();
  await desk.getByRole("alert").waitFor({ state: "detached" });
});

test("switches the devices of a tag to another VM and to the host", async () => {
  const rule = { allowedVms: ["work", "media"], chooseVm: "running", tag: "desk", allow: [{ name: "AT " }] };
  const { page, world, view } = await openConsole({ evdevPassthrough: [rule] });
  const keyboard = evdevDevice();
  await world.plug(keyboard);
  await row(page, "work", keyboard.name).waitFor();
  await button(row(page, "Switch by tag", "desk"), "Switch to media").click();
  await expect.poll(() => world.vm("media").holds()).toEqual([keyboard.id]);
  await row(page, "media", keyboard.name).waitFor();
  await button(row(page, "Switch by tag", "desk"), "Switch to the host").click();
  await expect.poll(() => view(keyboard).state).toBe("host");
});
