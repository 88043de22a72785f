import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { accessOf, howToGrant, isAdmitted } from "../../../src/api/access/access.ts";
import { parseConfig } from "../../../src/config/load.ts";
import { ALL_PERMISSIONS } from "../../../src/model/config.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { CLASSIC, camera, dial, headset, keyboard, reader, serve, stick, vm } from "./support.ts";

const denied = { result: "failed", code: "permission_denied" };
const configOf = async (api, vms = []) =>
  (await parseConfig(JSON.stringify({ vms, general: { api } }), "config.json")).config;

async function actionsAllowedWith(permissions) {
  const schema = JSON.parse(readFileSync(new URL("../../../schemas/api.schema.json", import.meta.url), "utf8"));
  const client = await (await serve({ api: { token: "never sent", grants: { tcp: permissions } } })).tcpClient();
  const allowed = [];
  for (const action of schema.oneOf.map(({ properties }) => properties.action.const)) {
    const reply = await client.ask(action, {
      vm: "work",
      tag: "cam",
      domain: "work",
      alias: "a",
      source: "s",
      reservation: "r",
      nonce: "n",
      verdict: "allow",
      answer: "a",
      seconds: 1,
      count: 1,
      peer: "attic",
      secret: "s",
      vms: ["work"],
    });
    if (reply.code !== "permission_denied") allowed.push(action);
  }
  return allowed;
}

test("list, listen and control are exactly the Python tool's actions", async () => {
  const verbs = ["list", "attach", "detach", "suspend", "resume"];
  const classic = ["usb", "pci"].flatMap((kind) => verbs.map((verb) => `${kind}_${verb}`));
  expect(await actionsAllowedWith(CLASSIC)).toEqual(["enable_notifications", ...classic, "vmm_args"]);
});

test("no permission gives no action, and prompt gives only those for open prompts", async () => {
  expect(await actionsAllowedWith([])).toEqual([]);
  expect(await actionsAllowedWith(["prompt"])).toEqual(["enable_notifications", "prompts_list", "usb_response"]);
});

const unixPeer = (uid, groups, mode, atSeat = false) => {
  return {
    transport: "unix",
    uid,
    pid: 1,
    groups,
    socket: () => ({ uid: 500, gid: 600, mode }),
    isAtSeat: () => atSeat,
  };
};

test.each([
  ["root", 0, [0], ALL_PERMISSIONS],
  ["the socket's owner", 500, [500], ALL_PERMISSIONS],
  ["a member of its group", 1000, [1000, 600], ALL_PERMISSIONS],
  ["anybody else", 1000, [1000], [...CLASSIC, "status"]],
])("permissions on the Unix socket of %s", async (_, uid, groups, permissions) => {
  const config = await configOf({ transports: ["unix"], grants: { unix: ["status"], tcp: ["admin"] } });
  expect(accessOf(unixPeer(uid, groups, 0o666), config)).toEqual({ permissions });
});

test("grants.seat goes to the user at the seat, and opens the socket to nobody else", async () => {
  const config = await configOf({ transports: ["unix"], grants: { seat: ["prompt"], unix: ["status"] } });
  const peers = [unixPeer(1000, [], 0o660, true), unixPeer(1000, [], 0o660), unixPeer(1000, [600], 0o600)];
  expect(peers.map((peer) => accessOf(peer, config).permissions)).toEqual([["prompt"], [], []]);
  expect(isAdmitted(peers[0], (await configOf({ transports: ["unix"] })).general.api)).toBe(false);
});

test.each([
  [{ transport: "tcp", address: "192.0.2.1", port: 1 }, 'add "grants: {tcp: [control]}" to general.api'],
  [{ transport: "tcp", address: "127.0.0.1", port: 1, uid: 54321 }, 'add "grants: {tcp: [control]}" to general.api'],
  [{ transport: "vsock", cid: 1 }, 'add "allowedCids: [3, 1]" to general.api, which lets in every user'],
  [{ transport: "vsock", cid: 2 }, 'add "allowedCids: [3, 2]" to general.api, which lets in every user'],
  [{ transport: "vsock", cid: 7 }, 'add "allowedCids: [3, 7]" to general.api'],
])("%j gets nothing by default, and is told the line to add", async (peer, advice) => {
  const config = await configOf({ transports: ["tcp", "vsock"] }, [vm("work", { cid: 3 })]);
  expect(accessOf(peer, config).permissions).toEqual([]);
  expect(howToGrant(peer, config, "control")).toContain(advice);
});

test.each(["127.0.0.1", "::1", "::ffff:127.0.0.1"])("the daemon's own user is known on TCP at %s", async (host) => {
  const { port } = await serve({ api: { host } });
  expect(await (await dial({ host: host.replace("::ffff:", ""), port })).ask("status")).toMatchObject({ result: "ok" });
});

test("a TCP client that has closed its socket is not taken for root, whose uid the kernel then reports", async () => {
  const { port, world } = await serve({ api: {}, devices: [camera()] });
  // The daemon runs in this process, so it accepts only once the client has ended.
  execFileSync("bash", ["-c", `echo '{"action":"usb_detach","tag":"cam"}' > /dev/tcp/127.0.0.1/${port}`]);
  await expect.poll(() => world.log.lines.join()).toMatch(/Refused a request of TCP client 127.0.0.1 \(port/);
});

test.each([
  [undefined, true],
  [[3, 4], true],
  [[4], false],
  [[], false],
])("allowedCids %j admits CID 3: %s", async (allowedCids, admitted) => {
  const config = await configOf({ transports: ["vsock"], allowedCids }, [vm("work", { cid: 3 })]);
  expect(isAdmitted({ transport: "vsock", cid: 3 }, config.general.api)).toBe(admitted);
  expect(accessOf({ transport: "vsock", cid: 3 }, config).permissions).toEqual(admitted ? CLASSIC : []);
});

test("a VM's own permissions replace the default and the grants", async () => {
  const vms = [vm("work", { cid: 3, permissions: ["list"] })];
  const config = await configOf({ transports: ["vsock"], grants: { vsock: ["answer"] } }, vms);
  expect(accessOf({ transport: "vsock", cid: 3 }, config).permissions).toEqual(["list"]);
  expect(accessOf({ transport: "vsock", cid: 4 }, config).permissions).toEqual(["answer"]);
});

describe("the token", () => {
  test("is needed for everything on TCP, holds for the connection, and is not logged", async () => {
    const daemon = await serve({ api: { token: "open sesame" } });
    const client = await daemon.tcpClient();
    expect(await client.ask("usb_list")).toMatchObject(denied);
    expect(await client.ask("status", { token: "open sesame" })).toMatchObject({ result: "ok" });
    expect(await client.ask("reload")).toEqual({ result: "ok", warnings: ["a warning"] });
    expect(daemon.world.log.lines.join()).not.toContain("sesame");
  });

  test("a wrong one ends the connection before the next guess", async () => {
    const client = await (await serve({ api: { token: "right" } })).tcpClient();
    client.write('{"action":"status","token":"wrong"}\n{"action":"status","token":"right"}\n');
    await expect.poll(() => client.closed).toBe(true);
    expect(client.unread.map((line) => JSON.parse(line))).toMatchObject([denied]);
  });

  test("comes from a file as editors save it, and a new one locks out the old on a reload", async () => {
    const tokenFile = join(scratchFolder(), "token");
    writeFileSync(tokenFile, Buffer.from("\ufefffirst\r\n", "utf16le"));
    const daemon = await serve({ api: { tokenFile } });
    const client = await daemon.tcpClient();
    expect(await client.ask("enable_notifications", { token: "first" })).toEqual({ result: "ok" });

    writeFileSync(tokenFile, "second\n");
    await daemon.reconfigure();
    await daemon.world.plug(camera());
    expect(await client.ask("usb_list")).toMatchObject(denied);
    expect(client.events()).toEqual([]);

    writeFileSync(tokenFile, Buffer.of(0x80, 0x81));
    await expect(daemon.reconfigure()).rejects.toThrow(/token is not text/);
    writeFileSync(tokenFile, "\n");
    await expect(daemon.reconfigure()).rejects.toThrow(/token file is empty/);
    expect(await client.ask("usb_list", { token: "second" })).toMatchObject(denied);
  });
});

describe("a guest with ownDevicesOnly", () => {
  const confined = async (devices, more = {}) => {
    const work = vm("work", { cid: 3, ownDevicesOnly: true, permissions: ALL_PERMISSIONS });
    const daemon = await serve({ vms: [work, vm("chat", { cid: 4, ownDevicesOnly: true })], devices, ...more });
    return { daemon, guest: daemon.guest(3), owner: await daemon.owner() };
  };

  test("learns nothing of another VM from a warning", async () => {
    const sticksTo = (targetVm) => [{ targetVm, allow: [{ interfaceClass: 8 }] }];
    const { daemon, guest } = await confined([stick()], { usbPassthrough: sticksTo("chat") });
    await expect.poll(() => daemon.holds("chat")).toHaveLength(1);
    await daemon.world.reload({ vms: [vm("work"), vm("chat")], usbPassthrough: sticksTo("work") });
    expect(await guest.ask("usb_resume")).toEqual({ result: "ok", warnings: [expect.not.stringContaining("chat")] });
    expect(daemon.world.log.lines.join()).toMatch(/Left out for CID 3: .* stays in chat/);
  });

  test("learns nothing of other VMs and devices from lists, status, events or errors", async () => {
    const { daemon, guest, owner } = await confined([], { usbAuthorization: { enable: true } });
    await guest.ask("enable_notifications", { all: true });
    const cam = camera();
    for (const device of [cam, stick(), headset(), keyboard()]) await daemon.world.plug(device);
    await owner.ask("usb_attach", { device: "1-2", vm: "chat" });
    const replies = [
      await guest.ask("usb_list"),
      await guest.ask("status"),
      await guest.ask("usb_detach", { device: "1-2" }),
    ];
    await daemon.world.unplug(cam);
    await daemon.world.vm("chat").stop();
    await expect.poll(async () => (await owner.ask("status")).vms[1].state).toBe("down");

    expect(replies[0].usb_devices).toMatchObject([
      { sys_name: "1-2", allowed_vms: ["work"], vm: null },
      { sys_name: "1-3", vm: "work" },
    ]);
    expect(guest.events()).toEqual(expect.arrayContaining(["usb_connected", "usb_select_vm", "usb_attached"]));
    expect(JSON.stringify(replies) + guest.unread.join()).not.toMatch(/chat|Webcam|Keyboard|"1-[14]"/);
  });

  test("cannot tell a device that is not its own from one that is absent", async () => {
    const { guest } = await confined([camera()]);
    for (const action of ["usb_attach", "usb_detach", "usb_reset", "usb_inspect"]) {
      const error = "USB device 1-1 not found in the system";
      expect(await guest.ask(action, { device: "1-1" })).toEqual({ result: "failed", code: "not_found", error });
    }
  });

  test("takes nothing from or for another VM", async () => {
    const { daemon, guest, owner } = await confined([camera(), reader()]);
    expect(await guest.ask("usb_attach", { device: "1-2", vm: "chat" })).toMatchObject(denied);
    await owner.ask("usb_attach", { device: "1-2", vm: "chat" });
    for (const action of ["usb_attach", "usb_detach", "usb_reset"]) {
      expect(await guest.ask(action, { device: "1-2" })).toMatchObject({ code: "in_use" });
    }
    for (const action of ["usb_suspend", "usb_resume", "vmm_args"]) {
      expect(await guest.ask(action, { vm: "chat" })).toMatchObject(denied);
    }
    await guest.ask("usb_detach", { tag: "cam" });
    await guest.ask("usb_suspend");
    expect(daemon.holds("chat")).toHaveLength(2);

    await owner.ask("usb_suspend");
    await guest.ask("usb_resume");
    expect(await guest.ask("usb_attach", { device: "1-2" })).toMatchObject({ code: "in_use" });
    expect([daemon.holds("work"), daemon.holds("chat")]).toEqual([[], []]);

    await owner.ask("usb_resume");
    await daemon.world.vm("chat").stop();
    await expect.poll(async () => (await owner.ask("status")).devices[1].state).toBe("waiting");
    expect(await guest.ask("usb_attach", { device: "1-2" })).toMatchObject({ code: "in_use" });
  });

  test("gets a free device for itself, even when another VM had it last", async () => {
    const { daemon, guest, owner } = await confined([stick()]);
    await owner.ask("usb_attach", { device: "1-2", vm: "chat" });
    await daemon.guest(4).ask("usb_detach", { device: "1-2" });
    expect(await guest.ask("usb_attach", { device: "1-2" })).toEqual({ result: "ok" });
    expect(daemon.holds("work")).toHaveLength(1);
  });

  test("cannot bring back what the host detached or suspended", async () => {
    const { daemon, guest, owner } = await confined([reader()]);
    await owner.ask("usb_attach", { device: "1-2", vm: "work" });
    await owner.ask("usb_suspend");
    expect(await guest.ask("usb_resume")).toMatchObject({ code: "not_allowed" });
    await owner.ask("usb_detach", { device: "1-2" });
    expect(await guest.ask("usb_attach", { device: "1-2" })).toMatchObject({ code: "not_allowed" });
    expect(daemon.holds("work")).toEqual([]);
  });

  test("is refused what reaches beyond its devices, whatever its permissions", async () => {
    const { guest } = await confined([]);
    for (const action of ["reload", "console_link", "answers_list", "pause_protection", "usb_allow", "pci_release"]) {
      expect(await guest.ask(action, { seconds: 1 })).toMatchObject(denied);
    }
  });
});
