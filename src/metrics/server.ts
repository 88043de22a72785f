import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { Control } from "../broker/control.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { listen, NO_TIMEOUT_CHECKS } from "../http/listen.ts";
import { hasKnownHost, urlHost } from "../http/origin.ts";
import { UnauthenticatedSockets } from "../http/unauthenticated-sockets.ts";
import { Collector } from "./collector.ts";

const PATH = "/metrics";
const EXPOSITION_TYPE = "text/plain; version=0.0.4";

export interface MetricsContext {
  config: Config;
  control: Control;
  api: { configProblem(): string | null };
  log: Log;
}

export async function startMetrics({ config, control, api, log }: MetricsContext): Promise<{ close(): Promise<void> }> {
  const { host } = config.general.metrics;
  const collector = new Collector(control);
  const metrics = (): string => collector.text(api.configProblem() !== null);
  const clients = new UnauthenticatedSockets();
  const server = createServer(NO_TIMEOUT_CHECKS)
    .on("connection", (socket) => clients.add(socket))
    .on("request", (request, response) => respond(request, response, host, metrics));
  server.maxRequestsPerSocket = 1;
  const cleanUp = (): void => {
    collector.close();
    clients.dropAll();
  };
  const { bound, close } = await listen(server, "metrics", { general: config.general, log, cleanUp });
  log.info(`Metrics are at http://${urlHost(bound.address)}:${bound.port}${PATH}`);
  return { close };
}

function respond(request: IncomingMessage, response: ServerResponse, host: string, metrics: () => string): void {
  const send = (status: number, text: string, type = "text/plain"): void => {
    const headers = { "Content-Type": `${type}; charset=utf-8`, Allow: "GET, HEAD", Connection: "close" };
    response.writeHead(status, headers).end(text);
  };
  // On the network, scrapers use names that cannot be known here.
  const isPrivate = /^(127\.|::1$|localhost$)/i.test(host);
  if (isPrivate && !hasKnownHost(request, [host]))
    send(403, "Use localhost in the URL, or set general.metrics.host.\n");
  else if (request.url?.split("?")[0] !== PATH) send(404, `The metrics are at ${PATH}.\n`);
  else if (request.method !== "GET" && request.method !== "HEAD") send(405, "Use GET.\n");
  else send(200, metrics(), EXPOSITION_TYPE);
}
