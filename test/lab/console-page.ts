import type { Page } from "playwright-core";
import { onTestFinished } from "vitest";
import { launchBrowser } from "../support/browser.ts";
import { forwardPort } from "./harness/forward.ts";
import type { Lab } from "./harness/index.ts";

/** Opens the console of the lab's daemon in a browser outside the lab, until the test ends. */
export async function openConsole(lab: Lab, address: string): Promise<Page> {
  const link = new URL(address);
  const forward = await forwardPort(lab, Number(link.port));
  link.port = String(forward.port);
  const browser = await launchBrowser();
  onTestFinished(async () => {
    await browser.close();
    forward.close();
  });
  const page = await browser.newPage();
  page.setDefaultTimeout(90_000);
  await page.goto(link.href);
  return page;
}
