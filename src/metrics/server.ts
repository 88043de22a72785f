import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { hasKnownHost, isLoopback, urlHost } from "../http/origin.ts";
import { HttpServer, sendText } from "../http/server.ts";
import type { Collector } from "./collector.ts";

const PATH = "/metrics";
const EXPOSITION_TYPE = "text/plain; version=0.0.4";

interface MetricsContext {
  config: Config;
  collector: Collector;
  api: { configProblem(): string | null };
  log: Log;
}

export async function startMetrics({ config, collector, api, log }: MetricsContext): Promise<HttpServer> {
  const { host, port } = config.general.metrics;
  const server = new HttpServer("metrics", log, (request, response) => {
    // On the network, scrapers use names that cannot be known here.
    if (isLoopback(host) && !hasKnownHost(request, [host])) {
      sendText(response, 403, "Use localhost in the URL, or set general.metrics.host.\n");
    } else if (request.url?.split("?")[0] !== PATH) sendText(response, 404, `The metrics are at ${PATH}.\n`);
    else sendText(response, 200, collector.text(api.configProblem() !== null), EXPOSITION_TYPE);
  });
  const bound = await server.listen(host, port);
  log.info(`Metrics are at http://${urlHost(bound.address)}:${bound.port}${PATH}`);
  return server;
}
