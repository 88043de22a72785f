import { expect, test } from "vitest";
import { usbDevice } from "../support/devices.ts";
import { launch, openDesk } from "./desk.ts";

test("vhotplugcli prompt ignores what was typed ahead, outlasts a restart and ends with its input", async () => {
  const { world, view, cli, serve, stopServing } = await openDesk();
  const keyboard = usbDevice();
  await world.plug(keyboard);
  const prompt = launch(process.execPath, cli("prompt"));
  const codes = () => [...prompt.output.matchAll(/allow (\w{5}) \[/g)].map((match) => match[1]);
  prompt.child.stdin.write("block\n");
  await expect.poll(codes).toHaveLength(1);

  await stopServing();
  await expect.poll(() => prompt.output).toContain("until the daemon is back");
  await world.restart();
  await serve();
  await expect.poll(codes).toHaveLength(2);
  prompt.child.stdin.end(`allow ${codes()[1]} to work\n`);
  expect(await prompt.exit).toBe(0);
  expect(prompt.output).toContain("Allowed for work");
  expect([view(keyboard).state, world.vm("work").holds()]).toEqual(["attached", [keyboard.id]]);
});
