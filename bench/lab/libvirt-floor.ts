// The least that a daemon could do under libvirt: it holds a connection, and sends only the attach or the detach.
// Its argument is the sysfs name of the one device that it serves.
import { watchReadable } from "../../src/linux/poll.ts";
import { Udev } from "../../src/linux/udev.ts";
import { connectionTo, PROCEDURES } from "../../src/vmm/hypervisors/libvirt/connection.ts";

const LIVE = 1;
const connection = connectionTo();
connection.watch(() => {});

void connection.domains().then((domains) => {
  const domain = domains.find(({ name }) => name === "work");
  if (!domain) throw new Error("there is no domain work");
  const send = (procedure: number, text: string): Promise<unknown> =>
    connection.use((channel) => channel.call(procedure, [domain, text, LIVE]));
  const monitor = new Udev([{ subsystem: "usb", devtype: "usb_device", properties: ["DEVNUM"] }]).monitor();
  watchReadable(monitor.fd, () => {
    const event = monitor.receive();
    if (event === null || event === "lost" || event.sysName !== process.argv[2]) return;
    const { ACTION, DEVNUM } = event.properties;
    const source = `<source><address bus='1' device='${Number(DEVNUM)}'/></source>`;
    if (ACTION === "add")
      void send(PROCEDURES.attach, `<hostdev type='usb'>${source}<alias name='ua-lent'/></hostdev>`);
    if (ACTION === "remove") void send(PROCEDURES.detach, "ua-lent");
  });
  console.log("Waiting for new devices");
});
