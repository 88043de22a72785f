import type { Daemon, Lab } from "./harness/index.ts";

/** Gives the netlink sockets of the daemon the smallest queue there is, so that a few events overflow it. */
const shrinkEventQueue = `
  const libc = require("/opt/vhotplug/node_modules/koffi").load(null);
  const syscall = libc.func("long syscall(long, long, long, long)");
  const getsockopt = libc.func("int getsockopt(int, int, int, void *, void *)");
  const setsockopt = libc.func("int setsockopt(int, int, int, void *, int)");
  const [PIDFD_OPEN, PIDFD_GETFD, SOL_SOCKET, SO_RCVBUF, SO_DOMAIN, AF_NETLINK] = [434, 438, 1, 8, 39, 16];
  const pid = Number(process.argv[1]);
  const pidfd = syscall(PIDFD_OPEN, pid, 0, 0);
  for (const name of fs.readdirSync("/proc/" + pid + "/fd")) {
    const [fd, domain] = [syscall(PIDFD_GETFD, pidfd, Number(name), 0), new Int32Array(1)];
    getsockopt(fd, SOL_SOCKET, SO_DOMAIN, domain, Int32Array.of(4));
    if (domain[0] === AF_NETLINK) setsockopt(fd, SOL_SOCKET, SO_RCVBUF, Int32Array.of(0), 4);
  }`;

/** Has the kernel drop the udev events of whatever `work` does. */
export async function withLostEvents<T>(lab: Lab, daemon: Daemon, work: () => Promise<T>): Promise<T> {
  await lab.run(["node", "-e", shrinkEventQueue, String(daemon.pid)]);
  await daemon.signal("SIGSTOP");
  await lab.run("for round in $(seq 10); do echo change > /sys/bus/usb/devices/usb1/uevent; done; udevadm settle");
  const result = await work();
  await lab.run("udevadm settle");
  await daemon.signal("SIGCONT");
  return result;
}
