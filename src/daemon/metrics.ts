import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type { Control } from "../broker/control.ts";
import { errnoOf, Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { hasKnownHost, urlHost } from "../console/origin.ts";
import { Strangers } from "../console/strangers.ts";
import { Figures } from "./metrics-figures.ts";

const PATH = "/metrics";
const EXPOSITION_TYPE = "text/plain; version=0.0.4";
/** `Strangers` sets the deadlines, so Node's own sweep need not wake an idle daemon. */
const NEVER_MS = 2 ** 31 - 1;

export interface MetricsContext {
  config: Config;
  control: Control;
  log: Log;
}

export async function startMetrics({ config, control, log }: MetricsContext): Promise<{ close(): Promise<void> }> {
  const { host, port } = config.general.metrics;
  const figures = new Figures(control);
  const clients = new Strangers();
  const server = createServer({ connectionsCheckingInterval: NEVER_MS })
    .on("connection", (socket) => clients.add(socket))
    .on("request", (request, response) => respond(request, response, host, figures));
  server.maxRequestsPerSocket = 1;
  const close = async (): Promise<void> => {
    figures.close();
    clients.dropAll();
    await new Promise((resolve) => server.close(resolve));
  };

  try {
    await once(server.listen(port, host), "listening");
  } catch (error) {
    await close();
    const cause = errnoOf(error) === "EADDRINUSE" ? "another program has that port" : messageOf(error);
    throw new Failure("host_error", `cannot listen on ${urlHost(host)}:${port}: ${cause}; see general.metrics`);
  }
  server.on("error", (error) => log.warn(`Cannot accept a metrics client: ${messageOf(error)}`));
  const bound = server.address() as AddressInfo;
  log.info(`Metrics are at http://${urlHost(bound.address)}:${bound.port}${PATH}`);
  return { close };
}

function respond(request: IncomingMessage, response: ServerResponse, host: string, figures: Figures): void {
  const send = (status: number, text: string, type = "text/plain"): void => {
    const headers = { "Content-Type": `${type}; charset=utf-8`, Allow: "GET, HEAD", Connection: "close" };
    response.writeHead(status, headers).end(text);
  };
  // On the network, scrapers use names that cannot be known here.
  const isPrivate = /^(127\.|::1$|localhost$)/i.test(host);
  if (isPrivate && !hasKnownHost(request, [host])) send(403, "Ask for localhost, or set general.metrics.host.\n");
  else if (request.url?.split("?")[0] !== PATH) send(404, `The metrics are at ${PATH}.\n`);
  else if (request.method !== "GET" && request.method !== "HEAD") send(405, "Use GET.\n");
  else send(200, figures.text(), EXPOSITION_TYPE);
}
