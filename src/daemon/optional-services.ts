import type { ApiServer } from "../api/server.ts";
import type { Control } from "../broker/control.ts";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";

interface Running {
  link?(): string;
  close(): void | Promise<void>;
}

interface ServiceContext {
  config: Config;
  control: Control;
  api: ApiServer;
  log: Log;
}

interface Extra {
  /** Null when it is off. It is started anew when this changes. */
  settings(config: Config): unknown;
  start(context: ServiceContext): Promise<Running>;
}

const SERVICES = {
  console: {
    settings: ({ general }) => (general.console.enable ? general.console : null),
    start: async (context) => (await import("../console/server.ts")).startConsole(context),
  },
  "metrics server": {
    settings: ({ general }) => (general.metrics.enable ? general.metrics : null),
    start: async (context) => (await import("../metrics/server.ts")).startMetrics(context),
  },
  "sleep watch": {
    settings: ({ general }) => general.detachOnSleep || null,
    start: async (context) => (await import("./sleep.ts")).watchSleep(context),
  },
} satisfies Record<string, Extra>;

/** The parts that are off unless the config asks for them. Devices are handled even if one cannot start. */
export class OptionalServices {
  private readonly running = new Map<string, { settings: string; part: Running }>();

  consoleLink(): string | null {
    return this.running.get("console")?.part.link?.() ?? null;
  }

  /** Returns what went wrong. */
  async configure(context: ServiceContext): Promise<string[]> {
    const problems: string[] = [];
    for (const [name, extra] of Object.entries<Extra>(SERVICES)) {
      const wanted = extra.settings(context.config);
      const settings = JSON.stringify(wanted);
      if (this.running.get(name)?.settings === settings) continue;
      try {
        await this.stop(name);
        if (wanted !== null) this.running.set(name, { settings, part: await extra.start(context) });
      } catch (error) {
        problems.push(`Cannot start the ${name}: ${messageOf(error)}`);
      }
    }
    return problems;
  }

  async close(): Promise<void> {
    await Promise.all([...this.running.keys()].map((name) => this.stop(name)));
  }

  private async stop(name: string): Promise<void> {
    const part = this.running.get(name)?.part;
    this.running.delete(name);
    await part?.close();
  }
}
