import { afterAll, afterEach, expect, test } from "vitest";
import { useLab } from "../harness/index.ts";
import { defineDomain, startLibvirtd } from "../harness/vms/libvirt.ts";
import { removeServers, Server, serverLogs } from "../remote/servers.ts";
import { fits, Guide, STICK, settled } from "./guide.ts";

const SECRET = /(\w{4}-){7}\w{4}/;
/** The server runs Debian's Node, which unlike the lab's own uses the system's OpenSSL and libuv. */
const PATH = "/usr/sbin:/usr/bin:/usr/local/bin";

const lab = useLab({ shared: true });

afterEach(async ({ task }) => {
  if (task.result?.state === "fail") console.error(await serverLogs(lab));
});
afterAll(() => removeServers(lab));

test("a stick reaches a confined domain on another machine, and again after a save and restore", async () => {
  const guide = new Guide(lab, "remote-usb");
  await startLibvirtd(lab);
  const haos = await defineDomain(lab, "haos");
  await haos.virsh("start");
  const server = await new Server(lab, "server", 2).create([], PATH);
  await server.systemctl("start");
  // In the lab, both machines would find the server's libvirt.
  await lab.startDaemon({ config: { general: { discoverVms: false } } });
  guide.substitute("server.lan", server.address);
  for (const words of ["peer invite", "peer list", "peer remove attic"])
    guide.substitute(words, `-u ${server.socket} ${words}`);

  const [, invite, invitation] = guide.take("peer invite").text.match(/^\$ (.*?)\n(.*)$/s);
  const printed = await guide.type(invite);
  expect(fits(invitation.replace(SECRET, ""), printed.replace(SECRET, "")), printed).toBe(true);
  const [join, , paired] = guide.take("peer join").text.slice(2).split("\n");
  expect(await guide.type(`echo ${printed.match(SECRET)[0]} | ${join}`)).toBe(`${paired}\n`);

  const stick = await lab.plugGadget(STICK);
  guide.substitute(" 3-1", ` ${stick.sysName}`);
  await settled(lab, "host", stick);
  await guide.run("--permanent");
  // QEMU lists a redirected device's speed only once it has the device.
  const inDomain = () => haos.virsh("qemu-monitor-command", "--hmp", "info usb");
  await expect.poll(inDomain).toMatch(/Speed 480 Mb.*ID: ua-vhp-stream-/);
  expect(await lab.readFile(`/proc/${await haos.pid()}/attr/current`)).toMatch(/^libvirt-.*\(enforce\)/);
  expect(await lab.run("find /var/lib/libvirt/qemu -name 'vhp-*'")).toBe("");
  await guide.run("peer list");

  const aliases = async () => (await haos.liveXml()).match(/(?<=<alias name=')ua-vhp-stream-\w+/g) ?? [];
  const [first] = await aliases();
  await haos.virsh("managedsave");
  await haos.virsh("start");
  await expect.poll(aliases).toEqual([expect.not.stringMatching(first)]);
  await expect.poll(inDomain).toMatch(/Speed 480 Mb.*ID: ua-vhp-stream-/);

  await guide.run("peer remove");
  await expect.poll(aliases).toEqual([]);
  await expect.poll(stick.drivers).toEqual(["cdc_acm", "cdc_acm"]);
  await guide.run("peer remove");
  expect((await lab.api({ action: "status" })).vms).toEqual([]);
  guide.expectNothingLeft();
});
