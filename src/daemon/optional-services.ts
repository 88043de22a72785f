import { isDeepStrictEqual } from "node:util";
import type { ApiServer } from "../api/server.ts";
import type { Control } from "../broker/control.ts";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";

interface Running {
  link?(): string;
  close(): void | Promise<void>;
}

export interface ServiceContext {
  config: Config;
  control: Control;
  api: ApiServer;
  log: Log;
}

interface Service {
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
  "screen watch": {
    settings: ({ usbAuthorization }) => (usbAuthorization.enable && usbAuthorization.holdWhileLocked) || null,
    start: async ({ control }) => new (await import("./screen-watch.ts")).ScreenWatch(control),
  },
} satisfies Record<string, Service>;

/** The parts that are off unless the config asks for them. Devices are handled even if one cannot start. */
export class OptionalServices {
  private readonly running = new Map<string, { settings: string; part: Running }>();

  consoleLink(): string | null {
    return this.running.get("console")?.part.link?.() ?? null;
  }

  /** For the daemon's start, and for the way back from a reload that failed. What goes wrong is logged. */
  async configure(context: ServiceContext): Promise<void> {
    for (const [name, service] of Object.entries<Service>(SERVICES)) {
      const problem = await this.apply(name, service, context);
      if (problem) context.log.error(problem);
    }
  }

  /**
   * Rejects if a service cannot start with settings that differ from `earlier`. One that did not work before either
   * gives a warning, so that it cannot hold up every later change.
   */
  async reload(context: ServiceContext, earlier: Config): Promise<string[]> {
    const warnings: string[] = [];
    for (const [name, service] of Object.entries<Service>(SERVICES)) {
      const problem = await this.apply(name, service, context);
      if (!problem) continue;
      const isChanged = !isDeepStrictEqual(service.settings(context.config), service.settings(earlier));
      if (isChanged) throw new Failure("host_error", problem);
      warnings.push(problem);
    }
    return warnings;
  }

  async close(): Promise<void> {
    await Promise.all([...this.running.keys()].map((name) => this.stop(name)));
  }

  /** Resolves to what went wrong, if anything. */
  private async apply(name: string, service: Service, context: ServiceContext): Promise<string | null> {
    const wanted = service.settings(context.config);
    const settings = JSON.stringify(wanted);
    if (this.running.get(name)?.settings === settings) return null;
    try {
      await this.stop(name);
      if (wanted !== null) this.running.set(name, { settings, part: await service.start(context) });
      return null;
    } catch (error) {
      return `Cannot start the ${name}: ${messageOf(error)}`;
    }
  }

  private async stop(name: string): Promise<void> {
    const part = this.running.get(name)?.part;
    this.running.delete(name);
    await part?.close();
  }
}
