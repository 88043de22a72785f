import { errnoOf, Failure, messageOf } from "../../common/failure.ts";
import type { Log } from "../../common/log.ts";
import { openLog } from "../../daemon/log.ts";
import { feedWatchdog, tellSystemd } from "../../daemon/service-manager.ts";
import { Agent, peerRule } from "../../guest/agent.ts";
import { Vhci } from "../../guest/vhci.ts";
import type { Watch } from "../../linux/poll.ts";
import { listenVsock } from "../../linux/sockets/vsock.ts";
import { DEFAULT_USBIP_PORT } from "../../model/config.ts";
import type { Values } from "../parser/syntax.ts";

const LISTEN_FIXES: Readonly<Record<string, string>> = {
  EAFNOSUPPORT: "this kernel has no vsock; give the VM a vsock device",
  EADDRINUSE: "another program has that port, and would get the host's devices; stop it",
};

/** Runs until it is told to stop. Imported devices stay. */
export async function guest(values: Values): Promise<number> {
  const port = Number(values.port ?? DEFAULT_USBIP_PORT);
  const accepts = peerRule(process.env.VHOTPLUG_GUEST_ACCEPT);
  if (process.getuid?.() !== 0) throw new Failure("permission_denied", "guest needs root: sudo vhotplug guest");
  const vhci = new Vhci();
  if (vhci.ports().length === 0) throw new Failure("host_error", "vhci_hcd is not loaded: modprobe vhci-hcd");

  const log = openLog({ debug: Boolean(values.debug) });
  const listener = listen(port, new Agent({ vhci, accepts, log }), log);
  const stopped = new Promise((resolve) => process.once("SIGTERM", resolve).once("SIGINT", resolve));
  feedWatchdog(log);
  tellSystemd("READY", log);
  log.info(`Waiting for the host's devices on vsock port ${port}`);
  await stopped;
  listener.close();
  return 0;
}

function listen(port: number, agent: Agent, log: Log): Watch {
  try {
    return listenVsock(
      port,
      (fd, cid, peerPort) => void agent.serve(fd, { cid, port: peerPort }),
      (error) => log.warn(`Cannot accept a connection: ${messageOf(error)}`),
    );
  } catch (error) {
    const cause = LISTEN_FIXES[errnoOf(error) ?? ""] ?? messageOf(error);
    throw new Failure("host_error", `cannot listen on vsock port ${port}: ${cause}`);
  }
}
