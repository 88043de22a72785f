import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type Browser, chromium } from "playwright-core";

export function launchBrowser(): Promise<Browser> {
  const candidates = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = candidates.find((path) => existsSync(path));
  if (executablePath === undefined) throw new Error("these tests need chromium on PATH");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const button = (within, name) => within.getByRole("button", { name, exact: true });
/** The console's row for a device, a tag or an answer, under the heading `place`. */
export const row = (page, place, name) => region(page, place).getByRole("listitem", { name });

/** Opens a device's row unless it is open, and gives it back. */
export async function open(device) {
  const toggle = device.locator("[aria-expanded]");
  if ((await toggle.getAttribute("aria-expanded")) === "false") await toggle.click();
  return device;
}

/** Clicks until the button acts, since the console ignores a click just after the page has moved the button. */
export async function activate(action) {
  const seen = await action.evaluateHandle((element) => {
    const seen = { busy: false };
    new MutationObserver(() => (seen.busy ||= element.ariaBusy === "true")).observe(element, { attributes: true });
    return seen;
  });
  for (let tries = 0; tries < 5; tries++) {
    await action.click();
    if (await seen.evaluate(({ busy }) => busy)) return;
  }
  throw new Error(`${action} ignores clicks`);
}

export async function press(device, name) {
  await activate(button(await open(device), name));
}
