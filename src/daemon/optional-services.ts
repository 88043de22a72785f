import { isDeepStrictEqual } from "node:util";
import type { ApiServer } from "../api/server.ts";
import type { Control } from "../broker/control.ts";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import type { Config } from "../config/config.ts";
import type { ConsoleServer } from "../console/server.ts";
import type { Collector } from "../metrics/collector.ts";
import { type Journal, journalsIn } from "../state/journal.ts";

interface Running {
  close(): void | Promise<void>;
}

export interface ServiceContext {
  config: Config;
  control: Control;
  api: ApiServer;
  collector: Collector;
  log: Log;
}

interface Service {
  /** Null when it is off. It is started anew when this changes. */
  settings(config: Config, journal: Journal<string>): unknown;
  start(context: ServiceContext, journal: Journal<string>): Promise<Running>;
}

/** In the console's journal, beside its keys: root has asked for a console that the config does not mention. */
const ASKED_FOR = "asked for";

const SERVICES = {
  console: {
    settings: ({ general }, journal) => ((general.console.enable ?? journal.get(ASKED_FOR)) ? general.console : null),
    start: async (context, journal) => (await import("../console/server.ts")).startConsole(context, journal),
  },
  "metrics server": {
    settings: ({ general }) => (general.metrics.enable ? general.metrics : null),
    start: async (context) => (await import("../metrics/server.ts")).startMetrics(context),
  },
  "sleep watch": {
    settings: ({ general }) => general.detachOnSleep || null,
    start: async ({ control, log }) => new (await import("./watches/sleep.ts")).SleepWatch(control, log),
  },
  "screen watch": {
    settings: ({ usbAuthorization }) => (usbAuthorization.enable && usbAuthorization.holdWhileLocked) || null,
    start: async ({ control }) => new (await import("./watches/screen-watch.ts")).ScreenWatch(control),
  },
} satisfies Record<string, Service>;

/** The parts that are off unless they are asked for. Devices are handled even if one cannot start. */
export class OptionalServices {
  private readonly running = new Map<string, { settings: string; part: Running }>();
  private readonly queue = new SerialQueue();
  /** Both are set by `configure`, which comes before any request. */
  private context!: ServiceContext;
  private journal!: Journal<string>;

  /** Starts the console if need be. */
  consoleLink(): Promise<string> {
    return this.queue.run(async () => {
      const { enable } = this.context.config.general.console;
      if (enable === false)
        throw new Failure("unsupported", "the config forbids the console; see general.console.enable");
      if (enable === undefined) this.journal.set(ASKED_FOR, "yes");
      const problem = await this.apply("console", SERVICES.console);
      if (problem === null) return (this.console() as ConsoleServer).link;
      this.journal.delete(ASKED_FOR);
      throw new Failure("host_error", problem);
    });
  }

  /** Ends every link and open page. The console goes on listening only if the config asks for that. */
  revokeConsole(): Promise<void> {
    return this.queue.run(async () => {
      this.console()?.revoke();
      await this.stop("console");
      for (const [name] of this.journal.entries()) this.journal.delete(name);
      const problem = await this.apply("console", SERVICES.console);
      if (problem) this.context.log.error(problem);
    });
  }

  /** For the daemon's start, and for the way back from a reload that failed. What goes wrong is logged. */
  async configure(context: ServiceContext): Promise<void> {
    this.journal ??= journalsIn(context.config.general.runtimeDir, context.log)("console");
    for (const problem of await this.reload(context, context.config)) context.log.error(problem);
  }

  /**
   * Rejects if a service cannot start with settings that differ from `earlier`. One that did not work before either
   * gives a warning, so that it cannot hold up every later change.
   */
  reload(context: ServiceContext, earlier: Config): Promise<string[]> {
    return this.queue.run(async () => {
      this.context = context;
      const warnings: string[] = [];
      for (const [name, service] of Object.entries<Service>(SERVICES)) {
        const problem = await this.apply(name, service);
        if (problem === null) continue;
        const { settings } = service;
        const isChanged = !isDeepStrictEqual(settings(context.config, this.journal), settings(earlier, this.journal));
        if (isChanged) throw new Failure("host_error", problem);
        warnings.push(problem);
      }
      return warnings;
    });
  }

  async close(): Promise<void> {
    await Promise.all([...this.running.keys()].map((name) => this.stop(name)));
  }

  private console(): ConsoleServer | undefined {
    return this.running.get("console")?.part as ConsoleServer | undefined;
  }

  /** Resolves to what went wrong, if anything. */
  private async apply(name: string, service: Service): Promise<string | null> {
    const wanted = service.settings(this.context.config, this.journal);
    const settings = JSON.stringify(wanted);
    if (this.running.get(name)?.settings === settings) return null;
    try {
      await this.stop(name);
      if (wanted !== null) this.running.set(name, { settings, part: await service.start(this.context, this.journal) });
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
