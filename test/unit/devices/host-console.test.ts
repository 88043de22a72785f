import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { HostConsole } from "../../../src/devices/pci/host-console.ts";
import { memoryJournals, memoryLog } from "../../fakes/memory.ts";

const DRIVER = "bus/platform/drivers/efi-framebuffer";
const LINK = "bus/platform/devices/efi-framebuffer.0/driver";
const CONSOLE = "class/vtconsole/vtcon1/bind";

function machine(bootVga) {
  const sys = mkdtempSync(join(tmpdir(), "vhotplug-console-"));
  onTestFinished(() => rmSync(sys, { recursive: true }));
  const files = {
    "card/boot_vga": bootVga,
    "class/vtconsole/vtcon1/name": "(M) frame buffer device",
    [CONSOLE]: "1",
    [`${DRIVER}/bind`]: "",
    [`${DRIVER}/unbind`]: "",
    [`${dirname(LINK)}/uevent`]: "",
  };
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(sys, path)), { recursive: true });
    writeFileSync(join(sys, path), text);
  }
  symlinkSync(join(sys, DRIVER), join(sys, LINK));
  const journal = memoryJournals()("host-console");
  const log = memoryLog();
  return {
    sys,
    log,
    card: { id: "card", label: "card", sysPath: join(sys, "card") },
    daemon: () => new HostConsole(journal, log, sys),
    written: () => [CONSOLE, `${DRIVER}/unbind`, `${DRIVER}/bind`].map((path) => readFileSync(join(sys, path), "utf8")),
  };
}

test("the boot card's consoles and frame buffer are unbound, and a later daemon binds them again", async () => {
  const { sys, card, daemon, written } = machine("1");
  await daemon().release(card);
  expect(written()).toEqual(["0", "efi-framebuffer.0", ""]);
  rmSync(join(sys, LINK));
  await daemon().restore(card);
  expect(written()).toEqual(["1", "efi-framebuffer.0", "efi-framebuffer.0"]);
});

test("the log says that the console stays dark when vfio-pci has removed the firmware's frame buffer", async () => {
  const { sys, card, daemon, log } = machine("1");
  const warn = vi.spyOn(log, "warn");
  await daemon().release(card);
  rmSync(join(sys, dirname(LINK)), { recursive: true });
  await daemon().restore(card);
  expect(warn).toHaveBeenCalledWith(expect.stringContaining("stays dark until a reboot"));
});

test("a second card leaves the console alone", async () => {
  const { card, daemon, written } = machine("0");
  await daemon().release(card);
  expect(written()).toEqual(["1", "", ""]);
});
