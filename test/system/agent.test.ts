import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Message, MessageType, sessionBus } from "@jellybrick/dbus-next";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../fakes/device-files.ts";
import { usbDevice } from "../fakes/devices.ts";
import { launch, serveWorld } from "../fakes/served-world.ts";

const NAME = "org.freedesktop.Notifications";
const PATH = "/org/freedesktop/Notifications";

/** A session bus of the test's own, which starts no services. */
async function startBus() {
  const folder = scratchFolder();
  const address = `unix:path=${join(folder, "bus")}`;
  const policy =
    '<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/></policy>';
  writeFileSync(
    join(folder, "conf"),
    `<busconfig><type>session</type><listen>${address}</listen>${policy}</busconfig>`,
  );
  const daemon = launch("dbus-daemon", ["--config-file", join(folder, "conf"), "--nofork", "--print-address"]);
  await expect.poll(() => daemon.output).toContain(address);
  return { address, daemon };
}

function joinBus(busAddress) {
  const bus = sessionBus({ busAddress }).on("error", () => {});
  onTestFinished(() => bus.disconnect());
  return bus;
}

/** The desktop's side of the notification protocol. */
async function startService(address, abilities = ["actions", "body", "body-markup"]) {
  const bus = joinBus(address);
  const shown = new Map();
  let lastId = 0;
  const methods = {
    GetCapabilities: () => ["as", [abilities]],
    CloseNotification: ({ body: [id] }) => shown.delete(id) && ["", []],
    Notify: ({ sender, body: [, , , summary, body, actions, hints, timeout] }) => {
      shown.set(++lastId, { id: lastId, sender, summary, body, actions, urgency: hints.urgency.value, timeout });
      return ["u", [lastId]];
    },
  };
  bus.addMethodHandler((call) => {
    const reply = call.type === MessageType.METHOD_CALL && methods[call.member]?.(call);
    if (reply) bus.send(Message.newMethodReturn(call, ...reply));
    return Boolean(reply);
  });
  await bus.requestName(NAME);
  const showing = async (count) => {
    await expect.poll(() => shown.size).toBe(count);
    return [...shown.values()];
  };
  return { bus, showing, press: ({ id }, key) => bus.send(buttonSignal(id, key)) };
}

function buttonSignal(id, key, destination) {
  const fields = { path: PATH, interface: NAME, member: "ActionInvoked", signature: "us", body: [id, key] };
  return new Message({ ...fields, type: MessageType.SIGNAL, destination });
}

async function startAgent() {
  const served = await serveWorld();
  const bus = await startBus();
  // As in a systemd service, where the client runs without Node's compilers.
  const agent = launch(process.execPath, ["--jitless", ...served.cli("agent")], {
    DBUS_SESSION_BUS_ADDRESS: bus.address,
  });
  return { ...served, ...bus, agent };
}

test("shows each prompt with buttons, answers it, and closes it when it ends", async () => {
  const { address, world, view } = await startAgent();
  const service = await startService(address);
  const devices = [1, 2, 3].map((port) => usbDevice({ sysName: `1-${port}`, productName: `<b>A & B</b> ${port}` }));
  for (const device of devices) await world.plug(device);
  const [first, second] = (await service.showing(3)).sort((a, b) => a.body.localeCompare(b.body));
  expect(first).toMatchObject({ summary: expect.stringContaining("high"), urgency: 2, timeout: 0 });
  expect(first.body).toMatch(/&lt;b&gt;A &amp; B&lt;\/b&gt; 1 \(046d:c31c at 1-1\)\nIt is a keyboard/);
  expect(first.actions.slice(0, 4)).toEqual(["block", "Block", "allow", "Allow once"]);
  expect(first.body).toContain("remembered only in this port");

  service.press(first, "allow-always");
  service.press(second, "block");
  await expect.poll(() => devices.map((device) => view(device).state)).toEqual(["host", "blocked", "asking"]);
  expect(world.control.rememberedAnswers()).toMatchObject([{ verdict: "allow", scope: "device" }]);
  await service.showing(1);
  await world.unplug(devices[2]);
  await service.showing(0);

  await world.plug(usbDevice({ sysName: "1-5" }));
  service.press((await service.showing(1))[0], "allow-model");
  await expect.poll(() => world.control.rememberedAnswers().at(-1)).toMatchObject({ verdict: "allow", scope: "model" });
});

test("says when an answer is refused, and asks again", async () => {
  const { address, world, view } = await startAgent();
  const service = await startService(address);
  const keyboard = await world.plug(usbDevice());
  world.diskFull = true;
  service.press((await service.showing(1))[0], "allow-always");
  const notices = await service.showing(2);
  expect(notices.find(({ actions }) => actions.length === 0).body).toContain("no space left");
  service.press(
    notices.find(({ actions }) => actions.length > 0),
    "allow",
  );
  await expect.poll(() => view(keyboard).state).toBe("host");
});

test("honours only the buttons, and only from the notification service", async () => {
  const { address, world, view } = await startAgent();
  const service = await startService(address);
  const keyboard = usbDevice();
  await world.plug(keyboard);
  const [notice] = await service.showing(1);

  const other = joinBus(address);
  other.send(buttonSignal(notice.id, "allow", notice.sender));
  other.send(buttonSignal(notice.id, "allow"));
  // The agent's reply to this shows that it has had the two signals.
  await other.call(
    new Message({ destination: notice.sender, path: "/", interface: "org.freedesktop.DBus.Peer", member: "Ping" }),
  );
  service.press(notice, "default");
  service.press(notice, "block");
  await expect.poll(() => view(keyboard).state).toBe("blocked");
});

test("outlasts restarts of the notification service and the daemon", async () => {
  const { address, world, view, agent, serve, stopServing } = await startAgent();
  const keyboard = usbDevice({ productName: "A & B" });
  await world.plug(keyboard);
  await expect.poll(() => agent.output).toContain("Cannot show a notification");

  const plain = await startService(address, ["body"]);
  expect((await plain.showing(1))[0].body).toMatch(/A & B.*vhotplugcli prompt/s);
  await plain.bus.releaseName(NAME);
  const service = await startService(address);
  await service.showing(1);

  await stopServing();
  await service.showing(0);
  await world.restart();
  await serve();
  service.press((await service.showing(1))[0], "allow");
  await expect.poll(() => view(keyboard).state).toBe("host");
});

test("takes its notifications along when it is stopped", async () => {
  const { address, world, agent } = await startAgent();
  const service = await startService(address);
  await world.plug(usbDevice());
  await service.showing(1);
  agent.child.kill();
  await service.showing(0);
  expect(await agent.exit).toBe(0);
});

test("ends with the session bus, and says when there is none", async () => {
  const { address, daemon, world, agent, cli } = await startAgent();
  const service = await startService(address);
  await world.plug(usbDevice());
  await service.showing(1);
  daemon.child.kill();
  expect(await agent.exit).toBe(0);

  const late = launch(process.execPath, cli("agent"), { DBUS_SESSION_BUS_ADDRESS: address });
  expect(await late.exit).toBe(1);
  expect(late.output).toContain("run the agent in a desktop session");
});
