import { isDeepStrictEqual } from "node:util";
import { type ApiServer, startApi } from "../api/server.ts";
import { hookRunner } from "../broker/actual/hooks.ts";
import { Broker, type BrokerOptions } from "../broker/broker.ts";
import { Failure, messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import { SerialQueue } from "../common/serial-queue.ts";
import { within } from "../common/wait.ts";
import type { Config } from "../config/config.ts";
import { BUILT_IN_NAME, USUAL_CONFIG } from "../config/locate.ts";
import { Collector } from "../metrics/collector.ts";
import { CHOICES_FORMAT } from "../state/choices-format.ts";
import { answersPath, historyPath } from "../state/paths.ts";
import { retryWrites } from "../state/save-later.ts";
import { ANSWERS_FORMAT } from "../state/saved-answers.ts";
import { FileStore, type Format, type Store } from "../state/store.ts";
import { mistakeInAddress, openBackend } from "../vmm/registry.ts";
import { keepCardList } from "./card-list.ts";
import { listenFor } from "./command-socket.ts";
import { ConfigFile } from "./config-file.ts";
import { OptionalServices, type ServiceContext } from "./optional-services.ts";
import { RemoteVms } from "./remote-vms.ts";
import { feedWatchdog, tellSystemd } from "./service-manager.ts";
import { type FirstSteps, takeFirstSteps } from "./start/first-steps.ts";
import { AssignmentWatch } from "./watches/assignment-watch.ts";
import { VmDiscovery } from "./watches/vm-discovery.ts";

/** Where things are stored cannot change under a running daemon. */
const FIXED_AT_START = ["persistency", "statePath", "runtimeDir"] as const;

/** How long a hypervisor that does not list its VMs may hold up the start or a reload. */
const DISCOVERY_MS = 5000;

export interface DaemonOptions {
  /** Undefined for the usual ones. */
  configPath: string | undefined;
  attachConnected: boolean;
  log: Log;
}

/** Puts the parts together, and takes them through start, reload and stop. */
export class Daemon {
  private readonly services = new OptionalServices();
  private readonly broker: Broker;
  private readonly collector: Collector;
  private readonly reloads = new SerialQueue(() => this.reloadAndReport().then(ignore, ignore));
  private readonly reload = (): Promise<string[]> => this.reloads.run(() => this.reloadAndReport());
  private markReady = ignore;
  private readonly discovery: VmDiscovery;
  private readonly assignments: AssignmentWatch;
  private readonly remoteVms: RemoteVms;
  private readonly stores: BrokerOptions["stores"];
  /** The config as it was read, and with the VMs that were discovered. */
  private written: Config;
  private config: Config;
  private api!: ApiServer;
  private commandSockets: { close(): void }[] = [];

  private constructor(
    private readonly options: DaemonOptions,
    private readonly file: ConfigFile,
    private readonly first: FirstSteps,
  ) {
    const { log, attachConnected } = options;
    const { config, host, openJournal } = first;
    const changed = (): Promise<void> => this.vmsChanged();
    this.discovery = new VmDiscovery(openJournal("discovered-vms"), log, () => void changed());
    this.remoteVms = new RemoteVms({
      config: () => this.discovery.addTo(this.written),
      control: () => this.broker.control,
      changed,
      openJournal,
      log,
    });
    const { persistency, statePath } = config.general;
    const replan = (): void => void this.reloads.run(async () => this.broker.setVms(this.config));
    this.assignments = new AssignmentWatch(log, replan);
    const open = <T>(path: string, format: Format<T>): Store<T> =>
      persistency
        ? new FileStore(path, format, log, { unsaved: openJournal("unsaved-files"), changed: replan })
        : { load: format.empty, save: ignore };
    this.stores = { choices: open(statePath, CHOICES_FORMAT), answers: open(answersPath(statePath), ANSWERS_FORMAT) };
    this.written = config;
    this.config = this.discovery.addTo(config);
    this.broker = new Broker({
      config: this.config,
      attachConnected,
      assignments: () => this.assignments.all,
      host,
      openBackend: (context) => openBackend({ ...context, sender: async () => (await this.remoteVms.load()).sender }),
      mistakeInAddress,
      runHook: hookRunner(() => this.config.general.hookTimeout, log),
      stores: this.stores,
      openJournal,
      log,
    });
    this.collector = new Collector(this.broker.control);
  }

  static start(options: DaemonOptions): Promise<Daemon> {
    const file = new ConfigFile(options.configPath, options.log);
    return takeFirstSteps(file, options.log, async (first) => {
      feedWatchdog(options.log);
      const listen = (steps: FirstSteps): Promise<Daemon> => new Daemon(options, file, steps).listen();
      const daemon = await listen(first).catch((error: unknown) => first.fallBack(error).then(listen));
      await daemon.reloads.run(() => daemon.begin());
      return daemon;
    });
  }

  /** For a signal: the outcome goes to the log. */
  requestReload(): void {
    void this.reloads.runCoalesced();
  }

  /** Calls `listener` whenever a device, a VM or a setting has changed. */
  subscribe(listener: () => void): void {
    this.broker.control.subscribe(listener);
  }

  /** Devices stay where they are, and what is blocked stays blocked. */
  async stop(): Promise<void> {
    tellSystemd("STOPPING", this.options.log);
    for (const socket of this.commandSockets) socket.close();
    this.discovery.stop();
    this.assignments.stop();
    this.broker.close();
    this.remoteVms.loaded?.close();
    retryWrites();
    await Promise.all([this.services.close(), this.api.close()]);
  }

  /** Before the broker starts, so that a config that fails here has moved no device. */
  private async listen(): Promise<this> {
    const { persistency, statePath, runtimeDir } = this.config.general;
    this.api = await startApi({
      historyPath: persistency ? historyPath(statePath) : `${runtimeDir}/history.jsonl`,
      config: () => this.config,
      control: this.broker.control,
      log: this.options.log,
      ready: new Promise<void>((resolve) => {
        this.markReady = resolve;
      }),
      reload: this.reload,
      refreshAssignments: () => this.assignments.refresh(),
      peers: this.remoteVms,
      vmFound: async (vm) => {
        if (this.discovery.add(vm)) await this.vmsChanged();
      },
      consoleLink: () => this.services.consoleLink(),
      revokeConsole: () => this.services.revokeConsole(),
    });
    return this;
  }

  private async begin(): Promise<void> {
    const { log } = this.options;
    const releaseOwn = (): Promise<string[]> => this.broker.control.releaseAll();
    const release = (): Promise<string[]> =>
      this.reloads.run(() => this.remoteVms.loaded?.releaseAfter(releaseOwn) ?? releaseOwn());
    this.commandSockets = [listenFor("reload", this.reload, log), listenFor("release", release, log)];
    await this.assignments.start();
    await this.remoteVms.start();
    this.config = this.withAllVms(this.written);
    await this.broker.start(this.config);
    keepCardList(this.broker.control, () => this.config, log);
    await this.services.configure(this.serviceContext(this.config));
    await this.discover();
    if (this.file.problem === null) this.file.accept(this.written);
    this.api.setConfigProblem(this.file.problem);
    this.markReady();
    if (this.file.path === undefined) {
      log.info(`There is no ${USUAL_CONFIG}, so ${BUILT_IN_NAME} apply: only the devices that you lend are moved`);
      log.info("Lend one in `vhotplugcli console`, or with `vhotplugcli usb attach DEVICE --vm NAME --permanent`");
    } else if (this.config.vms.length === 0) log.info("The config names no VM, and none was discovered");
    tellSystemd("READY", log);
    log.info("Waiting for new devices");
  }

  private async discover(): Promise<void> {
    // A list that comes later is taken then.
    if (this.written.general.discoverVms) await within(this.discovery.start(), DISCOVERY_MS);
    else this.discovery.stop();
    this.takeDiscoveredVms();
  }

  private withAllVms(written: Config): Config {
    return this.remoteVms.addTo(this.discovery.addTo(written));
  }

  private vmsChanged(): Promise<void> {
    return this.reloads.run(async () => this.takeDiscoveredVms());
  }

  private takeDiscoveredVms(): void {
    void this.remoteVms.loaded?.configure();
    const config = this.withAllVms(this.written);
    if (isDeepStrictEqual(config.vms, this.config.vms) && config.awaitsVms === this.config.awaitsVms) return;
    this.config = config;
    this.broker.setVms(config);
  }

  private async reloadAndReport(): Promise<string[]> {
    const { log } = this.options;
    const earlier = this.written;
    tellSystemd("RELOADING", log);
    try {
      const warnings = await this.applyFile();
      for (const warning of warnings) log.warn(warning);
      log.info(`Reloaded ${this.file.path ?? BUILT_IN_NAME}`);
      return warnings;
    } catch (error) {
      if (this.written === earlier) this.file.refuse(error);
      else log.error(messageOf(error));
      throw error;
    } finally {
      this.api.setConfigProblem(this.file.problem);
      if (!this.config.usbAuthorization.enable) this.first.locks.unlockUsb();
      tellSystemd("READY", log);
    }
  }

  private async applyFile(): Promise<string[]> {
    this.api.rereadToken();
    await this.assignments.refresh();
    await this.remoteVms.start();
    const stores = [...Object.values(this.stores), this.remoteVms.loaded];
    const unusable = stores.flatMap((store) => store?.refresh?.() ?? []);
    const { config: read, warnings } = await this.file.read();
    const current = this.config.general;
    const fixed = FIXED_AT_START.filter((key) => read.general[key] !== current[key]);
    const general = { ...read.general, ...Object.fromEntries(fixed.map((key) => [key, current[key]])) };
    const written = { ...read, general };
    const config = this.withAllVms(written);

    const problems = await this.switchTo(config);
    this.written = written;
    this.file.accept(read);
    problems.push(...(await this.broker.configure(config)));
    await this.discover();
    const { problem } = this.broker.control.protection();
    if (problem) throw new Failure("host_error", `the new config is in force, but ${problem}`);
    const postponed = fixed.map((key) => `general.${key} changes only when the daemon restarts`);
    return [...warnings, ...postponed, ...problems, ...unusable];
  }

  /** Whole or not at all: every step that can fail comes before anything is in force. Resolves to warnings. */
  private async switchTo(config: Config): Promise<string[]> {
    this.first.lockUsbFor(config);
    try {
      const warnings = await this.services.reload(this.serviceContext(config), this.config);
      const api = await this.api.prepare(config.general.api);
      this.config = config;
      api.commit();
      return [...warnings, ...api.warnings];
    } catch (error) {
      await this.services.configure(this.serviceContext(this.config));
      throw error;
    }
  }

  private serviceContext(config: Config): ServiceContext {
    return { config, api: this.api, control: this.broker.control, collector: this.collector, log: this.options.log };
  }
}

function ignore(): void {}
