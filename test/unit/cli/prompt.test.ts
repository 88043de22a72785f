import { expect, test } from "vitest";
import { usbDevice } from "../../fakes/devices.ts";
import { launch, serveWorld } from "../../fakes/served-world.ts";

test("vhotplugcli prompt ignores what was typed ahead, outlasts a restart and ends with its input", async () => {
  const { world, view, cli, serve, stopServing } = await serveWorld();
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

test("a prompt comes back after an answer that was refused, but not after one that stands", async () => {
  const { world, view, cli } = await serveWorld();
  const [keyboard, mouse] = [usbDevice(), usbDevice({ sysName: "1-2", productId: "c077" })];
  await world.plug(keyboard);
  const prompt = launch(process.execPath, cli("prompt"));
  const codes = () => [...prompt.output.matchAll(/allow (\w{5}) \[/g)].map((match) => match[1]);
  await expect.poll(codes).toHaveLength(1);

  world.diskFull = true;
  prompt.child.stdin.write(`allow ${codes()[0]} always\n`);
  await expect.poll(codes).toHaveLength(2);
  expect(prompt.output).toContain("no space left");

  world.diskFull = false;
  await world.vm("work").stop();
  prompt.child.stdin.write(`allow ${codes()[1]} to work\n`);
  await expect.poll(() => prompt.output).toContain("the answer was accepted");
  await world.plug(mouse);
  await expect.poll(codes).toHaveLength(3);
  expect(prompt.output.match(/New USB device: .*/g).at(-1)).toContain("046d:c077");
  expect(view(keyboard).state).toBe("waiting");
});
