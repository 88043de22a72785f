import { expect, test } from "vitest";
import { usbDevice } from "../fakes/devices.ts";
import { launch, serveWorld } from "../fakes/served-world.ts";

const CTRL_D = "\x04";

test("on a real terminal, a half-typed answer goes with its prompt", async () => {
  const { world, view, cli } = await serveWorld();
  const command = [process.execPath, ...cli("prompt")].map((word) => `'${word}'`).join(" ");
  const terminal = launch("script", ["--quiet", "--return", "--command", command, "/dev/null"], { TERM: "xterm" });
  const type = (keys) => terminal.child.stdin.write(keys);
  const codes = () => [...terminal.output.matchAll(/allow (\w{5}) \[/g)].map((match) => match[1]);
  const [first, second] = [usbDevice(), usbDevice({ sysName: "1-2" })];
  for (const device of [first, second]) await world.plug(device);
  await expect.poll(() => terminal.output).toContain("Also waiting");

  type("blo");
  await expect.poll(() => terminal.output).toMatch(/blo$/);
  await world.unplug(first);
  await expect.poll(codes).toHaveLength(2);
  type("ck\r");
  await expect.poll(() => terminal.output).toContain("That is not an answer");
  expect(view(second).state).toBe("asking");

  type(`a ${codes()[1]}\r${CTRL_D}`);
  expect(await terminal.exit).toBe(0);
  expect(view(second).state).toBe("host");
});
