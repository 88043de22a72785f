import axe from "axe-core";
import { expect, test } from "vitest";
import { Failure } from "../../../src/common/failure.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { button, open, press, region, row } from "../../support/browser.ts";
import { DESKTOP, isInSight, openConsole, openLargeHost, PHONE, RUNNING } from "./support.ts";

const withSerial = (within, serial) => within.getByRole("listitem").filter({ hasText: serial }).first();

async function expectAccessible(page) {
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    await page.waitForFunction(() => !document.getAnimations().some(({ effect }) => effect.target.checkVisibility()));
    const { violations } = await page.evaluate(`${axe.source}; axe.run({ resultTypes: ["violations"] })`);
    const found = violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`));
    expect(found, colorScheme).toEqual([]);
  }
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(page.viewportSize().width);
}

test("the first screen has every running VM, and stopped ones with nothing are folded away", async () => {
  const { page, world, sticks } = await openLargeHost(DESKTOP);
  for (const name of RUNNING)
    expect(await isInSight(page.getByRole("heading", { name, exact: true })), name).toBe(true);
  const headings = () => page.locator(".place h2:visible").allTextContents();
  expect(await headings()).toEqual([...RUNNING, "Host", "ci-runner-1"]);
  expect(await page.evaluate(() => document.documentElement.scrollHeight)).toBeLessThan(3000);

  world.vm("nas").capacity = 0;
  await world.unplug(sticks[3]);
  await world.plug(usbDevice({ sysName: "1-4", serial: sticks[3].serial }));
  await row(page, "Needs attention", "K120").getByText("Failed · nas").waitFor();
  expect((await headings())[0]).toBe("Needs attention");
});

test("VMs with many devices are reached from the first screen too", async () => {
  const { page } = await openLargeHost(DESKTOP, { perVm: 10 });
  const entry = (name) => button(page.getByRole("navigation"), `${name} 10`);
  for (const name of RUNNING) expect(await isInSight(entry(name)), name).toBe(true);
  await entry(RUNNING[3]).click();
  expect(await isInSight(region(page, RUNNING[3]))).toBe(true);
});

test.each([
  ["a desktop", DESKTOP],
  ["a phone", PHONE],
])("on %s, a device is found and lent for good with one search and three clicks", async (_, screen) => {
  const { page, world, sticks } = await openLargeHost(screen);
  const click = async (target) => {
    expect(await isInSight(target)).toBe(true);
    await (screen.hasTouch ? target.tap() : target.click());
  };
  await page.getByRole("searchbox").fill("sn1047");
  await click(button(page, "Lend…"));
  await click(page.getByRole("checkbox"));
  await click(button(page, "Lend to debian11"));
  await withSerial(region(page, "debian11"), "SN1047").getByText("permanently").waitFor();
  expect(world.vm("debian11").holds()).toContain(sticks[47].id);
});

test("the search knows names, ids, serial numbers and VMs, and keys alone lend what it finds", async () => {
  const { page, world, sticks } = await openLargeHost(DESKTOP);
  const search = async (query) => {
    await page.locator("main").press("/");
    await page.keyboard.type(query);
    await page.getByText(`“${query}”`).waitFor();
    return page.locator(".row").count();
  };
  expect([await search("yubikey"), await search("0781:5581"), await search("nas sandisk")]).toEqual([10, 10, 0]);
  expect([await search("debian"), await search("0000:03:00"), await search("runner-21")]).toEqual([3, 1, 0]);
  await region(page, "ci-runner-21").waitFor();
  expect(await page.getByRole("navigation").getByRole("button").allTextContents()).toEqual([]);

  await search("SN1045");
  for (const key of ["Enter", "Enter"]) await page.keyboard.press(key);
  await button(page, "Lend to haos").waitFor();
  for (const key of ["Tab", "Enter"]) await page.keyboard.press(key);
  const code = await page.getByRole("dialog").getByRole("img").getAttribute("aria-label");
  await page.keyboard.type(`${code.replaceAll(" ", "")}\n`);
  await withSerial(region(page, "haos"), "SN1045").and(page.locator(":focus")).waitFor();
  expect(world.vm("haos").holds()).toContain(sticks[45].id);
});

test("the result of a loan far down the page is in sight, and so is its error", async () => {
  const { page, world } = await openLargeHost(DESKTOP);
  world.vm("haos").refusals.push(new Failure("vm_refused", "the hypervisor said no"));
  const lend = () => press(withSerial(region(page, "Host"), "SN1047"), "Lend to haos");
  await lend();
  expect(await isInSight(page.getByRole("alert").filter({ hasText: "said no" }))).toBe(true);

  await lend();
  const lent = withSerial(region(page, "haos"), "SN1047");
  await lent.getByText("Attached", { exact: true }).waitFor();
  await expect.poll(() => isInSight(lent)).toBe(true);
  expect(await lent.evaluate((element) => element === document.activeElement)).toBe(true);
});

test("axe-core finds nothing on a large host, with a row open", async () => {
  const { page } = await openLargeHost(PHONE, { perVm: 1 });
  await page.getByRole("searchbox").fill("never ends");
  await button(await open(withSerial(region(page, "Host"), "SN1043")), "Lend to nas").click({ trial: true });
  await expectAccessible(page);
});

test("axe-core finds nothing with a prompt, a switch, an error and both banners", async () => {
  const desk = { allowedVms: ["work", "media"], chooseVm: "running", tag: "desk", allow: [{ serial: "K1" }] };
  const { page, world, api } = await openConsole({ usbPassthrough: [desk] }, DESKTOP);
  for (const device of [usbDevice({ serial: "K1" }), usbDevice({ sysName: "1-2" })]) await world.plug(device);
  api().setConfigProblem("config.yaml:3: a mistake");
  world.host.breakGuard("usb1 is open");
  await page.getByText("usb1 is open").waitFor();
  world.vm("media").refusals.push(new Failure("vm_refused", "the hypervisor said no"));
  await button(page, "Switch to media").click();
  await page.locator(".problem").waitFor();
  await button(page, "Switch to media").click({ trial: true });
  await expectAccessible(page);
});
