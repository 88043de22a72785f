import { beforeAll, describe, expect, test } from "vitest";
import { type Daemon, type UsbDevice, useLab, waitFor } from "./harness/index.ts";
import { defineDomain, type LibvirtDomain, startLibvirtd, stopLibvirtd } from "./harness/vms/libvirt.ts";
import { ejectIfAsked, inputNodeOf, openableBy, usbNodesOf } from "./libvirt-qemu.ts";

const lab = useLab({ shared: true });
let domain: LibvirtDomain;
let daemon: Daemon;
let savedDefinition: string;
let config: object;

const aliasesIn = (xml) => xml.match(/(?<=alias name=')ua-vhp-[^']+/g) ?? [];
const ourAliases = async () => aliasesIn(await domain.liveXml());
/** libvirt does not update its file when a second request to unplug meets the guest's answer to the first. */
const aliasesLeft = async () => aliasesIn(await domain.virsh("dumpxml"));
const listed = async (device) =>
  (await lab.api({ action: "usb_list" })).usb_devices.find(({ device_node }) => device_node === device.node);

/** QEMU has these devices open, and libvirt has an entry for each and for no other. */
async function expectToHold(...devices) {
  const nodes = devices.map(({ node }) => node).sort();
  await expect.poll(() => domain.openUsbNodes()).toEqual(nodes);
  await expect.poll(ourAliases).toHaveLength(nodes.length);
}

beforeAll(async () => {
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "work", "--work; it's (1)");
  savedDefinition = await domain.virsh("dumpxml", "--inactive");
  config = {
    vms: [domain.config],
    usbPassthrough: [{ targetVm: "work", allow: [{ serial: "wanted" }] }],
    blockPassthrough: [{ targetVm: "work", readOnly: true, allow: [{ serial: "disk" }] }],
    general: { api: { transports: ["unix"] } },
  };
  daemon = await lab.startDaemon({ config });
});

describe("a USB device", () => {
  let stick: UsbDevice;

  test("plugged before its domain starts reaches it, and its twin does not", async () => {
    const twin = await lab.plugUsb("kbd", { serial: "other" });
    stick = await lab.plugUsb("kbd", { serial: "wanted", port: 3 });
    await domain.virsh("start");
    await expectToHold(stick);
    await twin.unplug();
  });

  test("leaves one live entry after it re-enumerates", async () => {
    for (let round = 0; round < 2; round++) {
      await stick.unplug();
      stick = await lab.plugUsb("kbd", { serial: "wanted", port: 3 });
    }
    await expectToHold(stick);
    expect(await usbNodesOf(lab, domain)).toEqual([stick.node]);
  });

  test("keeps its port in the guest when it and its twin are replugged in the other order", async () => {
    const portOf = async ({ devnum }) =>
      new RegExp(`device='${devnum}'/>.*?port='(\\d+)'`, "s").exec(await domain.liveXml())[1];
    let twin = await lab.plugUsb("kbd", { serial: "wanted", port: 4 });
    await expectToHold(stick, twin);
    const ports = [await portOf(stick), await portOf(twin)];
    await stick.unplug();
    await twin.unplug();
    await expectToHold();
    twin = await lab.plugUsb("kbd", { serial: "wanted", port: 4 });
    await expectToHold(twin);
    expect(await portOf(twin)).toBe(ports[1]);
    await twin.unplug();
    stick = await lab.plugUsb("kbd", { serial: "wanted", port: 3 });
    await expectToHold(stick);
    expect(await portOf(stick)).toBe(ports[0]);
  });

  test("stays in its domain while libvirtd is down, and one plugged meanwhile follows", async () => {
    const [alias] = await ourAliases();
    await stopLibvirtd(lab);
    const mouse = await lab.plugUsb("mouse", { serial: "wanted" });
    await daemon.waitForLog("libvirt does not answer");
    expect((await listed(stick)).vm).toBe("work");
    expect(await domain.openUsbNodes()).toEqual([stick.node]);

    await startLibvirtd(lab);
    await expectToHold(stick, mouse);
    expect(await ourAliases()).toContain(alias);
    await mouse.unplug();
    await expectToHold(stick);
  });

  test("unplugged while the domain is off does not stop it from booting", async () => {
    expect(await domain.virsh("dumpxml", "--inactive")).toBe(savedDefinition);
    await domain.virsh("destroy");
    await stick.unplug();
    await domain.virsh("start");
    expect(await domain.virsh("domstate")).toBe("running");
    expect(await ourAliases()).toEqual([]);
    expect(await domain.virsh("dumpxml", "--inactive")).toBe(savedDefinition);
  });
});

test("a disk, a card and an input device reach the live domain only", async () => {
  const card = await lab.plugNic();
  await daemon.reload({
    ...config,
    pciPassthrough: [{ targetVm: "work", allow: [{ address: card.address }] }],
    evdevPassthrough: [{ targetVm: "work", allow: [{ name: "AT Translated" }] }],
  });
  const disk = await (await lab.plugUsb("storage", { serial: "disk" })).blockNode();
  await expect.poll(ourAliases).toHaveLength(3);

  const xml = await domain.virsh("dumpxml");
  expect(xml).toMatch(/type='raw'[^>]*>\s*<source dev='\/dev\/vhotplug\/.*<readonly\/>.*<\/disk>/s);
  const nodeOf = (source) => lab.run(["realpath", xml.match(source)[1]]);
  expect(await nodeOf(/<source dev='(.*?)'/)).toBe(disk);
  expect(xml).toMatch(/type='pci' managed='no'>.*<address domain='0x0000' bus='0x01' slot='0x00' function='0x0'/s);
  expect(await nodeOf(/<source evdev='(.*?)'/)).toMatch(/^\/dev\/input\/event\d+$/);
  expect(await card.driver()).toBe("vfio-pci");
  expect(await domain.virsh("dumpxml", "--inactive")).toBe(savedDefinition);
});

test("each of them stays attached until the guest lets go, and is then seen to have left", async () => {
  const attached = async () => (await lab.api({ action: "status" })).devices.filter(({ vm }) => vm === "work");
  await expect.poll(attached).toHaveLength(3);
  const devices = await attached();
  expect(devices.map(({ kind }) => kind).sort()).toEqual(["block", "evdev", "pci"]);
  for (const [index, { kind, id }] of devices.entries()) {
    const left = devices.length - index;
    expect(await lab.api({ action: `${kind}_detach`, device: id })).toMatchObject({ code: "vm_refused" });
    expect(await attached()).toHaveLength(left);
    await waitFor("the request to unplug", () => ejectIfAsked(domain));
    await expect.poll(aliasesLeft).toHaveLength(left - 1);
    await expect.poll(attached).toHaveLength(left - 1);
  }
});

test("QEMU cannot open the next input device or disk that gets the node of one that it had", async () => {
  await daemon.reload({
    ...config,
    blockPassthrough: [{ targetVm: "work", allow: [{ serial: "lent" }] }],
    evdevPassthrough: [{ targetVm: "work", includeUsb: true, allow: [{ name: "QEMU.*USB Keyboard" }] }],
  });
  const [keyboard, stick] = [await lab.plugUsb("kbd"), await lab.plugUsb("storage", { serial: "lent" })];
  const nodes = [await inputNodeOf(lab, keyboard), await stick.blockNode()];
  await expect.poll(ourAliases).toHaveLength(2);
  expect(await openableBy(lab, domain, [nodes[1]])).toEqual([nodes[1]]);

  await keyboard.unplug();
  await stick.unplug();
  // The kernel passes a name on only when the guest has let go of the old device.
  await waitFor("both entries to go", async () => {
    await ejectIfAsked(domain);
    return (await aliasesLeft()).length === 0;
  });
  const [tablet, other] = [await lab.plugUsb("tablet"), await lab.plugUsb("storage", { serial: "private" })];
  expect([await inputNodeOf(lab, tablet), await other.blockNode()]).toEqual(nodes);
  expect(await openableBy(lab, domain, nodes)).toEqual([]);
});
