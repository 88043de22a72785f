// One page stays open while real devices, QEMUs and the daemon change under it.
import { expect, test } from "vitest";
import { activate, button, open, press, region, row } from "../support/browser.ts";
import { openConsole } from "./console-page.ts";
import { useLab } from "./harness/index.ts";

const lab = useLab();

test("a browser sees a loan, a switch, a frozen QEMU, a refusal, and a daemon that hangs and restarts", async () => {
  const work = await lab.startVm("work");
  const media = await lab.startVm("media");
  const small = await lab.startVm("small", { usbPorts: 1 });
  const config = {
    vms: [work.config, media.config, small.config],
    usbPassthrough: [{ allowedVms: ["work", "media"], chooseVm: "running", tag: "desk", allow: [{ serial: "M1" }] }],
    general: { api: { transports: ["unix"] }, console: { enable: true } },
  };
  const daemon = await lab.startDaemon({ config });
  const { link } = await lab.api({ action: "console_link" });
  const page = await openConsole(lab, link);
  const shows = (place, name, state) => row(page, place, name).getByText(state, { exact: true }).waitFor();
  const problem = page.locator(".problem");

  let keyboard = await lab.plugUsb("kbd", { serial: "K1" });
  const onHost = await open(row(page, "Host", "Keyboard").filter({ hasText: "K1" }));
  // QEMU does not tell the daemon when its only port is taken at another monitor, nor when it is free again.
  const lendToSmall = button(page, "Lend to small");
  await lendToSmall.waitFor();
  await small.qmp("device_add", { driver: "usb-tablet", id: "tablet", port: "1" });
  await activate(lendToSmall);
  expect(await problem.textContent()).toContain("no free USB port");
  await onHost.getByText("small has no free USB port").waitFor();
  expect(await lendToSmall.isEnabled()).toBe(false);
  await small.qmp("device_del", { id: "tablet" });
  await button(onHost, "Close").click();
  await lendToSmall.waitFor({ state: "detached" });
  await open(onHost);
  await lendToSmall.click({ trial: true });

  await onHost.getByLabel("Remember after").check();
  await activate(button(page, "Lend to work"));
  await shows("work", "Keyboard", "Attached");
  expect(await work.openUsbNodes()).toEqual([keyboard.node]);

  await keyboard.unplug();
  await shows("Needs attention", "Keyboard", "Missing · work");
  keyboard = await lab.plugUsb("kbd", { serial: "K1", port: 7 });
  await shows("work", "Keyboard", "Attached");
  expect(await work.openUsbNodes()).toEqual([keyboard.node]);
  expect(await region(page, "Needs attention").count()).toBe(0);

  const mouse = await lab.plugUsb("mouse", { serial: "M1" });
  await shows("work", "Mouse", "Attached");
  await media.freeze();
  await activate(button(page, "Switch to media"));
  expect(await problem.textContent()).toContain("media does not answer");
  await region(page, "media").getByText("Not responding").waitFor();
  await media.thaw();
  await region(page, "media").getByText("Running", { exact: true }).waitFor();
  expect(await problem.count()).toBe(0);
  await activate(button(page, "Switch to media"));
  await shows("media", "Mouse", "Attached");
  expect(await media.openUsbNodes()).toEqual([mouse.node]);

  const silence = page.getByText("The daemon does not answer");
  await daemon.signal("SIGSTOP");
  await silence.waitFor();
  await daemon.signal("SIGCONT");
  await silence.waitFor({ state: "detached" });

  await daemon.stop();
  await page.getByText("Disconnected from the daemon").waitFor();
  const restarted = await lab.startDaemon();
  await page.waitForURL(({ hostname }) => hostname !== new URL(link).hostname);
  await press(row(page, "work", "Keyboard"), "Return to host");
  await expect.poll(() => work.openUsbNodes()).toEqual([]);

  await restarted.reload("{ not a config");
  await page.getByText("The config file is refused").waitFor();
});
