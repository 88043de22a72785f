import { buildSync } from "esbuild";
import { beforeAll, expect, test } from "vitest";
import { type Daemon, type PciDevice, useLab, vmSocket, waitFor } from "./harness/index.ts";
import { defineDomain, installHook, LIBVIRT_HOOK, type LibvirtDomain, startLibvirtd } from "./harness/vms/libvirt.ts";

const [HOOK, CALLS, ROM] = ["desktop", "calls", "card.rom"].map((name) => `/run/lab/${name}`);
const ON_HOST = ["uio_pci_generic", "e1000"];
const ON_VFIO = ["vfio-pci", "vfio-pci"];
/** Both calls must find both functions on their host drivers. */
const ONE_ROUND = ["prepare", "unprepare"].map((action) => [action, ...ON_HOST].join(" "));
const IN_ONE_SLOT = /(0000:0[1-4]:00)\.0\/vendor:0x1234\n\1\.1\/vendor:0x8086/;
/** What a guest writes to the `pc` machine's ACPI register to switch itself off. */
const POWER_OFF = "o /h 0x604 0x2000";

const lab = useLab({ shared: true });
let card: PciDevice[];
let domain: LibvirtDomain;
let daemon: Daemon;

const drivers = () => Promise.all(card.map((part) => part.driver()));
const calls = async () => (await lab.readFile(CALLS)).split("\n").filter(Boolean);
const writeRom = () => lab.run(`{ printf '\\125\\252\\010'; head -c 4093 /dev/zero; } > ${ROM}`);
const qemuPid = async () => Number(await lab.readFile("/run/libvirt/qemu/games.pid"));

function configFor(vm, options = {}) {
  const rule = { returnToHost: true, pciIommuAddAll: true, hook: HOOK, allow: [{ address: card[0].address }] };
  const general = { api: { transports: ["unix"] } };
  return { vms: [vm], pciPassthrough: [{ targetVm: vm.name, ...rule, ...options }], general };
}

async function expectAttached() {
  const attached = async () =>
    (await lab.api({ action: "status" })).devices.filter(({ state }) => state === "attached");
  await expect.poll(attached).toHaveLength(2);
}

async function expectOneRound() {
  await expect.poll(calls).toEqual(ONE_ROUND);
  expect(await drivers()).toEqual(ON_HOST);
  await lab.writeFile(CALLS, "");
}

beforeAll(async () => {
  card = await lab.plugCard([{ driver: "secondary-vga", properties: { vgamem_mb: 1 } }, {}], 0);
  await lab.run(`
    modprobe uio_pci_generic; cd ${card[0].sysPath}
    echo uio_pci_generic > driver_override; echo ${card[0].address} > subsystem/drivers_probe`);
  await waitFor("both host drivers", async () => (await drivers()).every(Boolean));
  const links = card.map(({ sysPath }) => `$(basename $(readlink ${sysPath}/driver))`).join(" ");
  await lab.writeFile(HOOK, `#!/bin/sh\ncase $1 in *prepare) echo $1 ${links} >> ${CALLS} ;; esac\n`, 0o755);
  await lab.writeFile(CALLS, "");
  await writeRom();

  await installHook(lab);
  await startLibvirtd(lab);
  domain = await defineDomain(lab, "games");
  const hostdev = (n, rom, multifunction) => `
    <hostdev mode='subsystem' type='pci' managed='no'>
      <source><address domain='0' bus='1' slot='0' function='${n}'/></source>${rom}
      <address type='pci' bus='0' slot='9' function='${n}' ${multifunction}/>
    </hostdev>`;
  const hostdevs = hostdev(0, `<rom file='${ROM}'/>`, "multifunction='on'") + hostdev(1, "", "");
  const xml = await domain.virsh("dumpxml");
  await lab.writeFile("/run/lab/games.xml", xml.replace("</devices>", `${hostdevs}</devices>`));
  await lab.run("virsh define /run/lab/games.xml");
  daemon = await lab.startDaemon({ config: configFor(domain.config) });
});

test("a domain has the card from its start, and the host has it again however the domain ends", async () => {
  const definition = await domain.virsh("dumpxml", "--inactive");
  const start = async () => {
    await domain.virsh("start", "--paused");
    expect(await drivers()).toEqual(ON_VFIO);
    expect(await lab.run(`readlink /proc/${await qemuPid()}/fd/* | grep -c vfio-device`)).toBe("2");
    await domain.virsh("resume");
  };
  expect(await drivers()).toEqual(ON_HOST);

  await start();
  await expectAttached();
  await expect
    .poll(async () => {
      await domain.virsh("qemu-monitor-command", "--hmp", POWER_OFF).catch(() => {});
      return domain.virsh("domstate");
    })
    .toBe("shut off");
  await expectOneRound();

  await start();
  await lab.signal(await qemuPid(), "SIGKILL");
  await expectOneRound();

  await lab.run(`rm ${ROM}`);
  await expect(domain.virsh("start")).rejects.toThrow(/card\.rom/);
  await expectOneRound();
  await writeRom();

  await start();
  await daemon.kill9();
  await domain.virsh("destroy");
  expect(await drivers()).toEqual(ON_VFIO);
  daemon = await lab.startDaemon();
  await expectOneRound();
  expect(await domain.virsh("dumpxml", "--inactive")).toBe(definition);
});

test("a start fails with the name of the program that has the card open, and doctor names it too", async () => {
  const program = await lab.spawn(["sh", "-c", "exec sleep 600 < /dev/uio0"]);
  await expect(domain.virsh("start")).rejects.toThrow(/sleep \(pid \d+\) has \/dev\/uio0 open/);
  await expectOneRound();
  const { stdout } = await lab.exec(`vhotplug doctor -c ${daemon.configPath}`);
  expect(stdout).toMatch(/sleep \(pid \d+\) has \/dev\/uio0 open/);
  expect(stdout).toContain(LIBVIRT_HOOK);
  await program.kill();
});

test("a card that libvirt manages too, as virt-manager adds it, comes back as well", async () => {
  await lab.run(`sed -i "s/managed='no'/managed='yes'/" /run/lab/games.xml; virsh define /run/lab/games.xml`);
  await domain.virsh("start");
  await expectAttached();
  await domain.virsh("destroy");
  await expectOneRound();
});

test("the virtual consoles leave a frame buffer and come back", async () => {
  const contents = `
    import { HostConsole } from "./src/devices/pci/host-console.ts";
    const card = { id: "card", label: "card", sysPath: "/sys/devices/platform/vfb.0" };
    const bound = () => console.log(require("node:fs").readFileSync("/sys/class/vtconsole/vtcon1/bind", "utf8").trim());
    const hostConsole = new HostConsole(new Map(), console);
    bound();
    hostConsole.release(card).then(bound).then(() => hostConsole.restore(card)).then(bound);`;
  const { outputFiles } = buildSync({
    stdin: { contents, resolveDir: new URL("../..", import.meta.url).pathname },
    ...{ bundle: true, platform: "node", write: false },
  });
  await lab.writeFile("/run/lab/console.cjs", outputFiles[0].text);
  await lab.run("modprobe vfb vfb_enable=1");
  const states = await lab.run("node /run/lab/console.cjs");
  await lab.exec("echo 0 > /sys/class/vtconsole/vtcon1/bind; rmmod vfb");
  expect(states.split("\n")).toEqual(["1", "0", "1"]);
});

test("QEMU gets both functions in one slot, with the ROM, by hot-plug and at its start", async () => {
  const vm = { name: "plain", type: "qemu", socket: vmSocket("plain") };
  await daemon.stop();
  daemon = await lab.startDaemon({ config: configFor(vm, { sameSlot: true, romFile: ROM }) });
  const guest = await lab.startGuest("plain");
  const inGuest = () => guest.run("cd /sys/bus/pci/devices; grep . */vendor");
  await expect.poll(inGuest).toMatch(IN_ONE_SLOT);
  expect(await guest.run("stat -c %s /sys/bus/pci/devices/0000:0[1-4]:00.0/rom")).toBe("4096");
  await lab.run(`vhotplugcli -t unix pci detach --address ${card[0].address}`);
  expect(await guest.devices()).toEqual([]);
  await lab.run(`vhotplugcli -t unix pci attach --address ${card[0].address}`);
  await expect.poll(inGuest).toMatch(IN_ONE_SLOT);
  await guest.kill();
  await expectOneRound();

  const args = await lab.run("vhotplugcli -t unix vmm args --vm plain --qemu-bus-prefix rp");
  const started = await lab.startVm("plain", { rootPorts: 1, args: args.split(" ") });
  const behindPort = async () => {
    const [{ devices }] = await started.qmp("query-pci");
    const functions = devices.find(({ qdev_id }) => qdev_id === "rp0").pci_bridge.devices ?? [];
    return functions.map((part) => [part.slot, part.function, part.id.vendor]);
  };
  await expect.poll(behindPort).toEqual([
    [0, 0, 0x1234],
    [0, 1, 0x8086],
  ]);
  await expectAttached();
  await started.kill();
  await expectOneRound();
});
