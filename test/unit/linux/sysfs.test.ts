import { execFileSync } from "node:child_process";
import { pbkdf2 } from "node:crypto";
import { closeSync, constants, openSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { writeAttribute } from "../../../src/linux/sysfs.ts";
import { fakeMachine } from "../../fakes/machine.ts";

test("a write goes to the device that its path led to when it was asked for", async () => {
  const machine = fakeMachine();
  const [place, aside] = ["place", "aside"].map((name) => join(machine.roots.sys, name));
  machine.write(place, { authorized: 0 });
  for (let thread = 0; thread < 4; thread++) pbkdf2("busy", "", 50_000, 32, "sha256", () => {});
  const written = writeAttribute(place, "authorized", "1");
  renameSync(place, aside);
  machine.write(place, { authorized: 0 });
  await written;
  expect([machine.read(aside, "authorized"), machine.read(place, "authorized")]).toEqual(["1", "0"]);
});

test("retries of a write that hangs leave threads for other devices", async () => {
  const machine = fakeMachine();
  const folder = machine.write(machine.roots.sys, { healthy: 0 });
  execFileSync("mkfifo", [join(folder, "hung")]);
  const reader = openSync(join(folder, "hung"), constants.O_RDONLY | constants.O_NONBLOCK);
  onTestFinished(() => {
    vi.useRealTimers();
    closeSync(reader);
  });
  vi.useFakeTimers();
  const moreThanAPipeHolds = "1".repeat(2 ** 21);
  for (let attempt = 0; attempt < 8; attempt++) {
    const outcome = writeAttribute(folder, "hung", moreThanAPipeHolds).catch((error) => error.code);
    await vi.runAllTimersAsync();
    expect(await outcome).toBe("timeout");
  }
  await writeAttribute(folder, "healthy", "1");
  expect(machine.read(folder, "healthy")).toBe("1");
});
