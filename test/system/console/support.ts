import type { Browser } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { blockDevice, interfaces, pciDevice, usbDevice } from "../../fakes/devices.ts";
import { serveWorld } from "../../fakes/served-world.ts";
import { launchBrowser, region } from "../../support/browser.ts";

export const DESKTOP = { viewport: { width: 1280, height: 800 } };
export const PHONE = { viewport: { width: 390, height: 844 }, hasTouch: true, isMobile: true };

export let browser: Browser;

beforeAll(async () => {
  browser = await launchBrowser();
});

afterAll(() => browser?.close());

/** Opens a page that must end the test with no error, no breach of its policy and no request elsewhere. */
export async function visit(link, options = {}, prepare = async (_page) => {}) {
  const page = await browser.newPage(options);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security|Trusted/i.test(message.text()) && faults.push(message.text()));
  const own = new RegExp(`^http://\\w+\\.localhost:${new URL(link).port}/`);
  page.on("request", (request) => !own.test(request.url()) && faults.push(request.url()));
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await prepare(page);
  await page.goto(link);
  return page;
}

export async function openConsole(config, options) {
  const served = await serveWorld(config);
  const page = await visit(served.link(), options);
  await region(page, "Host").waitFor();
  return { ...served, page };
}

/** A button that appears or moves from now on stays new, however slow this machine is. Short timers still run. */
export const stopClock = (page) =>
  page.evaluate(() => {
    const [now, later] = [performance.now(), setTimeout];
    performance.now = () => now;
    window.setTimeout = (work, ms) => (ms > 500 ? 0 : later(work, ms));
  });

export const isInSight = (locator) =>
  locator.evaluate((element) => {
    const { top, bottom, right } = element.getBoundingClientRect();
    return top >= 0 && bottom <= innerHeight + 1 && right <= innerWidth;
  });

/** The text that a screen reader gives for a button: for a disabled one, the reason. */
export const descriptionOf = (locator) =>
  locator.evaluate((element) => document.getElementById(element.getAttribute("aria-describedby")).textContent);

export const RUNNING = ["haos", "nas", "debian11", "windows-11-for-the-accounting-department"];
const STOPPED = Array.from({ length: 21 }, (_, index) => `ci-runner-${index + 1}`);
const MODELS = [
  ["10c4", "ea60", "Silicon Labs", "CP210x UART Bridge", ":ff0000:"],
  ["0781", "5581", "SanDisk Corp.", "Ultra", ":080650:"],
  ["1050", "0407", "Yubico.com", "Yubikey 4/5 OTP+U2F+CCID", ":0b0000:"],
  ["0bda", "2838", "Realtek Semiconductor Corp.", "RTL2838 DVB-T Receiver with a Name That Never Ends", ":ffffff:"],
  ["051d", "0002", "American Power Conversion", "Uninterruptible Power Supply", ":030000:"],
];

/** 60 devices and 25 VMs, of which 21 are off. The running ones come last in the config. */
export async function openLargeHost(options, { perVm = 3, ...more } = {}) {
  const sticks = Array.from({ length: 48 }, (_, index) => {
    const [vendorId, productId, vendorName, productName, classes] = MODELS[index % MODELS.length];
    const [sysName, serial] = [`${1 + (index >> 3)}-${1 + (index % 8)}`, `SN${1000 + index}`];
    return usbDevice({
      sysName,
      serial,
      vendorId,
      productId,
      vendorName,
      productName,
      interfaces: interfaces(classes),
    });
  });
  const others = [1, 2, 3, 4, 5, 6].flatMap((number) => [
    pciDevice({ address: `0000:0${number}:00.0`, iommuGroup: number }),
    blockDevice({ partition: number }),
  ]);
  const rule = (targetVm, devices) => ({ targetVm, allow: devices.map(({ serial }) => ({ serial })) });
  const served = await serveWorld({
    vms: [...STOPPED, ...RUNNING],
    stopped: STOPPED,
    usbAuthorization: {},
    usbPassthrough: [
      ...RUNNING.map((vm, index) => rule(vm, sticks.slice(index * perVm, (index + 1) * perVm))),
      rule(STOPPED[0], [sticks[40]]),
    ],
    blockPassthrough: [],
    ...more,
  });
  for (const device of [...sticks, ...others]) await served.world.plug(device);
  const page = await visit(served.link(), options);
  await region(page, "Host").waitFor();
  return { ...served, page, sticks };
}
