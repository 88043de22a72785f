import { execFileSync } from "node:child_process";
import { beforeAll, expect, test } from "vitest";

let seen = null;

beforeAll(() => {
  // Events sent in a new network namespace reach nobody else.
  const node = [process.execPath, "--expose-gc", "--import", "tsx", "test/system/udev-sender.ts"];
  seen = JSON.parse(execFileSync("unshare", ["--map-root-user", "--net", ...node], { timeout: 100_000 }));
});

test("hears a udevd that began after the monitor", () => {
  expect(seen.first).toMatchObject({
    sysPath: "/sys/devices/usb1/1-1",
    sysName: "1-1",
    subsystem: "usb",
    properties: { ACTION: "add", ID_SERIAL_SHORT: "first" },
  });
});

test("keeps nothing of 20,000 events of 2 KiB", () => {
  expect(seen.growth).toBeLessThan(10 * 2 ** 20);
});

test("reports an overflow, and goes on listening", () => {
  expect(seen.losses).toBeGreaterThan(0);
});
