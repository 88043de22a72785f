// A stick on one machine, read by a booted guest on another: through vhotplug, through `usbredirect` in an SSH tunnel,
// and through bare `usbredirect`. Each way has a stick of its own, so that all can take turns.
import { type Guest, type Lab, type UsbDevice, waitFor } from "../../test/lab/harness/index.ts";
import { DEVICE_MACHINE, removeServers, Server } from "../../test/lab/remote/servers.ts";
import { median, type Row, rounded, withSpread } from "../figure.ts";

const ROUNDS = 9;
const SMALL_READS = 100;
const LARGE_MIB = 4;
const WARM_UP_ROUNDS = 2;
const WAYS = ["ours", "tunnel", "bare"] as const;

type Way = (typeof WAYS)[number];

/** With OpenSSH's own defaults. */
async function openTunnel(lab: Lab, server: Server, port: number): Promise<void> {
  const folder = "/run/vhotplug-bench";
  await lab.run(`
    rm -rf ${folder}; mkdir -p -m 700 ${folder} /run/sshd; cd ${folder}
    for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
    echo "* $(cat host.pub)" > known`);
  const keys = `-h ${folder}/host -o AuthorizedKeysFile=${folder}/user.pub`;
  const sshd = await lab.spawn(`exec /usr/sbin/sshd -D -e -o ListenAddress=${DEVICE_MACHINE}:2222 ${keys}`);
  await waitFor("sshd", () => sshd.output.stderr.includes("listening"));
  const login = ["-i", `${folder}/user`, "-o", `UserKnownHostsFile=${folder}/known`, "-p", "2222", DEVICE_MACHINE];
  const ssh = await server.agent.spawn(["ssh", "-N", "-L", `${port}:127.0.0.1:${port}`, ...login]);
  await waitFor("the tunnel", async () => {
    if (!ssh.running()) throw new Error(`ssh has ended: ${ssh.output.stderr}${sshd.output.stderr}`);
    return lab.run(`ip netns exec ${server.name} ss -Hltn sport ${port}`);
  });
}

async function redirect(lab: Lab, guest: Guest, stick: UsbDevice, host: string, port: number): Promise<void> {
  await lab.spawn(["usbredirect", "--device", `${stick.busnum}-${stick.devnum}`, "--as", `${host}:${port}`]);
  await waitFor("usbredirect", () => lab.run(`ss -Hltn sport ${port}`));
  const addr = { type: "inet", data: { host, port: String(port) } };
  const backend = { type: "socket", data: { addr, server: false, nodelay: true } };
  await guest.qmp("chardev-add", { id: `port${port}`, backend });
  await guest.qmp("device_add", { driver: "usb-redir", chardev: `port${port}` });
}

export async function measureRemote(lab: Lab): Promise<Row[]> {
  const server = await new Server(lab, "server", 2).create([{ name: "vm", type: "qemu", socket: "/run/lab/vm.qmp" }]);
  try {
    await server.systemctl("start");
    const guest = await server.startGuest("vm");
    await lab.startDaemon({ config: null });
    await server.pair(["vm"], true);
    await openTunnel(lab, server, 4000);
    const connect: Record<Way, (stick: UsbDevice) => Promise<unknown>> = {
      ours: ({ sysName }) =>
        waitFor(
          "the loan",
          async () => (await lab.api({ action: "usb_attach", device: sysName, vm: "vm" })).result === "ok",
        ),
      tunnel: (stick) => redirect(lab, guest, stick, "127.0.0.1", 4000),
      bare: (stick) => redirect(lab, guest, stick, DEVICE_MACHINE, 4001),
    };
    const diskOf = (way: Way): string => `/dev/sd${"abc"[WAYS.indexOf(way)]}`;
    for (const way of WAYS) {
      const stick = await lab.plugUsb("storage");
      await stick.blockNode();
      await lab.run("udevadm settle");
      await connect[way](stick);
      await waitFor(`the stick by ${way}`, async () => (await guest.exec(`head -c 1 ${diskOf(way)}`)).code === 0);
    }

    /** In milliseconds for each block, by the guest's clock. */
    const read = async (way: Way, size: string, count: number): Promise<number> => {
      const dd = `dd if=${diskOf(way)} of=/dev/null iflag=direct bs=${size} count=${count}`;
      const look = `read time rest < /proc/uptime; read reads rest < /sys/block/${diskOf(way).slice(5)}/stat; echo $time $reads`;
      const [start = 0, before = 0, end = 0, after = 0] = (await guest.run(`${look}; ${dd}; ${look}`))
        .split(/\s/)
        .map(Number);
      // With blocks smaller than a page, busybox silently reads through the cache.
      if (after - before < count) throw new Error(`${count} blocks took only ${after - before} reads`);
      return (1000 * (end - start)) / count;
    };
    const inTurns = async (size: string, count: number): Promise<Record<Way, number[]>> => {
      const samples: Record<Way, number[]> = { ours: [], tunnel: [], bare: [] };
      for (let round = 0; round < WARM_UP_ROUNDS; round++) for (const way of WAYS) await read(way, size, count);
      for (let round = 0; round < ROUNDS; round++) {
        for (const way of WAYS) samples[way].push(await read(way, size, count));
      }
      return samples;
    };
    const rate = (samples: number[]): string =>
      `${rounded(1000 / median(samples))} MiB/s, ${withSpread(samples)} for each`;
    return [
      ...rowsOf("A 4 KiB read from another machine", await inTurns("4k", SMALL_READS), withSpread),
      ...rowsOf("Reading a stick on another machine", await inTurns("1M", LARGE_MIB), rate),
    ];
  } finally {
    await removeServers(lab);
  }
}

function rowsOf(figure: string, { ours, tunnel, bare }: Record<Way, number[]>, show: (ms: number[]) => string): Row[] {
  const met = median(ours) < median(tunnel);
  return [
    { figure, ours: show(ours), peer: show(tunnel), target: "faster than usbredirect through SSH", met },
    { figure: "Its floor: bare usbredirect", ours: show(bare) },
  ];
}
