import { once } from "node:events";
import type { Server } from "node:http";
import type { AddressInfo } from "node:net";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { GeneralConfig } from "../model/config.ts";
import { urlHost } from "./origin.ts";

/** `UnauthenticatedSockets` sets the deadlines, so Node's periodic timeout check need not wake an idle daemon. */
export const NO_TIMEOUT_CHECKS = { connectionsCheckingInterval: 2 ** 31 - 1 };

export interface Listening {
  bound: AddressInfo;
  close(): Promise<void>;
}

/** Serves at the address in one section of `general`. `cleanUp` runs at the close, or if listening fails. */
export async function listen(
  server: Server,
  section: "console" | "metrics",
  { general, log, cleanUp }: { general: GeneralConfig; log: Log; cleanUp(): void },
): Promise<Listening> {
  const { host, port } = general[section];
  const close = async (): Promise<void> => {
    cleanUp();
    await new Promise((resolve) => server.close(resolve));
  };
  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    await close();
    const cause = errnoOf(error) === "EADDRINUSE" ? "another program has that port" : messageOf(error);
    throw new Failure("host_error", `cannot listen on ${urlHost(host)}:${port}: ${cause}; see general.${section}`);
  }
  server.on("error", (error) => log.warn(`The ${section} server cannot take a connection: ${messageOf(error)}`));
  return { bound: server.address() as AddressInfo, close };
}
