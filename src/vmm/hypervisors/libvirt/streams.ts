// libvirt passes no descriptor to a <redirdev>, and adds no AppArmor rule for one. But a domain may use the sockets in
// its own folder, which no other user can enter. So it calls a socket there, which is gone after that one call.
import { once } from "node:events";
import { lchownSync, lstatSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { Failure } from "../../../common/failure.ts";
import { withTimeout } from "../../../common/wait.ts";
import { duplicate } from "../../../linux/libc.ts";
import { fdOf } from "../../../linux/sockets/fd-passing.ts";
import { peerCredentials } from "../../../linux/sockets/peer.ts";
import { listFolder } from "../../../linux/sysfs.ts";
import type { UsbStreams } from "../../../model/usb-stream.ts";
import { choosePort } from "../../shared/port-choice.ts";
import { ALIAS_PREFIX, redirdevXml } from "./device-xml.ts";
import type { Domain } from "./domain.ts";
import { childOf, type LiveDomain } from "./domain-xml.ts";
import { ADD_USB, usbPortsOf } from "./probe.ts";
import { runOfDomain } from "./qemu-process.ts";

const DOMAIN_FOLDERS = "/var/lib/libvirt/qemu";
const CALL_MS = 5000;
const PREFIX = `${ALIAS_PREFIX}stream-`;

export function libvirtStreams(domain: Domain): UsbStreams {
  return {
    list: async () => idsIn(await domain.inspect()),
    async add(id, speed) {
      const live = await domain.inspectRunning();
      const port = choosePort({ speed }, usbPortsOf(live.devices), ADD_USB);
      return acceptQemu(live, id, async (path) => {
        const { complaint } = await domain.attach(redirdevXml(PREFIX + id, path, port));
        if (complaint) throw domain.refusal("take the stream", complaint);
      });
    },
    async remove(id) {
      const { domain: after, complaint } = await domain.detach(PREFIX + id);
      if (complaint && idsIn(after)?.includes(id)) throw domain.refusal("remove a stream", complaint);
    },
  };
}

function idsIn(live: LiveDomain | null): string[] | null {
  const aliases = live?.devices.map((device) => childOf(device, "alias")?.attributes.name ?? "");
  return aliases?.flatMap((alias) => (alias.startsWith(PREFIX) ? alias.slice(PREFIX.length) : [])) ?? null;
}

/** Resolves to the descriptor of the connection that `invite` has the domain's QEMU make. */
async function acceptQemu(live: LiveDomain, id: string, invite: (path: string) => Promise<void>): Promise<number> {
  // libvirt cuts a long name short, and a power cut leaves folders with the same id behind.
  const names = listFolder(DOMAIN_FOLDERS).filter((one) => `domain-${live.id}-${live.name}`.startsWith(one));
  const name = names.sort().at(-1);
  if (!name) throw new Failure("unsupported", `domain ${live.name} has no folder in ${DOMAIN_FOLDERS}`);
  const folder = `${DOMAIN_FOLDERS}/${name}`;
  const path = `${folder}/vhp-${id}`;
  const server = createServer({ pauseOnConnect: true });
  const callers: Socket[] = [];
  const called = new Promise<Socket>((resolve) => {
    server.on("connection", (socket) => {
      callers.push(socket);
      if (runOfDomain(live).owns(peerCredentials(socket).pid)) resolve(socket);
    });
  });
  try {
    await once(server.listen(path), "listening");
    const { uid, gid } = lstatSync(folder);
    lchownSync(path, uid, gid);
    await invite(path);
    const late = (): Failure => new Failure("vm_refused", `the QEMU of domain ${live.name} could not open ${path}`);
    return duplicate(fdOf(await withTimeout(called, CALL_MS, late)));
  } finally {
    server.close();
    for (const socket of callers) socket.destroy();
  }
}
