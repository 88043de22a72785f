import { type ApiServer, startApi } from "../api/server.ts";
import { hookRunner } from "../broker/actual/hooks.ts";
import { Broker } from "../broker/broker.ts";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import type { Config } from "../config/config.ts";
import { loadConfig } from "../config/load.ts";
import { openHost } from "../devices/linux-host.ts";
import { journalsIn } from "../state/journal.ts";
import { openBackend } from "../vmm/backends.ts";
import { OptionalServices } from "./optional-services.ts";
import { type ServiceManager, serviceManager } from "./service-manager.ts";
import { openStores } from "./stores.ts";

/** Where things are stored cannot change under a running daemon. */
const FIXED_AT_START = ["persistency", "statePath", "runtimeDir"] as const;

export interface DaemonOptions {
  configPath: string;
  attachConnected: boolean;
  log: Log;
}

/** Puts the parts together, and takes them through start, reload and stop. */
export class Daemon {
  private readonly extras = new OptionalServices();
  private readonly broker: Broker;
  private readonly reloads = new SerialQueue(() => this.reloadAndReport().then(ignore, ignore));
  private api: ApiServer | undefined;

  private constructor(
    private readonly options: DaemonOptions,
    private config: Config,
    private readonly service: ServiceManager,
  ) {
    const { log, attachConnected } = options;
    const openJournal = journalsIn(config.general.runtimeDir, log);
    this.broker = new Broker({
      config,
      attachConnected,
      host: openHost({ config, log, openJournal }),
      openBackend,
      runHook: hookRunner(() => this.config.general.hookTimeout, log),
      stores: openStores(config.general, log),
      openJournal,
      log,
    });
  }

  static async start(options: DaemonOptions): Promise<Daemon> {
    const { config, warnings } = await loadConfig(options.configPath);
    for (const warning of warnings) options.log.warn(warning);
    const daemon = new Daemon(options, config, await serviceManager(options.log));
    await daemon.reloads.run(() => daemon.begin());
    return daemon;
  }

  /** For a signal: the outcome goes to the log. */
  requestReload(): void {
    void this.reloads.runCoalesced();
  }

  /** Devices stay where they are, and what is blocked stays blocked. */
  async stop(): Promise<void> {
    this.service.stopping();
    this.broker.close();
    await Promise.all([this.extras.close(), this.api?.close()]);
  }

  private async begin(): Promise<void> {
    const { log } = this.options;
    let markReady = ignore;
    // The API's socket comes first: a second daemon must be turned away before it touches a device.
    this.api = await startApi({
      config: () => this.config,
      control: this.broker.control,
      log,
      ready: new Promise<void>((resolve) => {
        markReady = resolve;
      }),
      reload: () => this.reloads.run(() => this.reloadAndReport()),
      consoleLink: () => this.extras.consoleLink(),
    });
    await this.broker.start();
    for (const problem of await this.configureExtras()) log.error(problem);
    markReady();
    if (this.config.vms.length === 0) log.info("The config names no VM");
    this.service.ready();
    log.info("Waiting for new devices");
  }

  private async reloadAndReport(): Promise<string[]> {
    const { log, configPath } = this.options;
    this.service.reloading();
    try {
      const warnings = await this.reload();
      for (const warning of warnings) log.warn(warning);
      log.info(`Reloaded ${configPath}`);
      return warnings;
    } catch (error) {
      for (const line of messageOf(error).split("\n")) log.error(line);
      log.error(`Cannot reload ${configPath}: the earlier config stays in force`);
      throw error;
    } finally {
      this.service.ready();
    }
  }

  private async reload(): Promise<string[]> {
    const { config: read, warnings } = await loadConfig(this.options.configPath);
    const current = this.config.general;
    const fixed = FIXED_AT_START.filter((key) => read.general[key] !== current[key]);
    const general = { ...read.general, ...Object.fromEntries(fixed.map((key) => [key, current[key]])) };
    const config = { ...read, general };
    await this.broker.configure(config);
    this.config = config;
    const problems = await this.configureExtras();
    await this.api?.configure().catch((error: unknown) => problems.push(`Cannot set up the API: ${messageOf(error)}`));
    return [...warnings, ...fixed.map((key) => `general.${key} changes only when the daemon restarts`), ...problems];
  }

  private async configureExtras(): Promise<string[]> {
    const { config, api, broker, options } = this;
    return api ? this.extras.configure({ config, api, control: broker.control, log: options.log }) : [];
  }
}

function ignore(): void {}
