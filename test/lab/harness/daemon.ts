// The product's daemon, run by systemd inside the lab.
import type { Agent, LabProcess } from "./agent/client.ts";
import { quote } from "./shell.ts";
import { waitFor } from "./wait.ts";

export const apiSocket = "/var/lib/vhotplug/vhotplug.sock";

const unit = "vhotplug.service";
const unitPath = `/etc/systemd/system/${unit}`;
// Arguments go into this script rather than the unit, because reloading systemd is slow.
const launcher = "/usr/local/libexec/vhotplug";
const pidFile = "/run/lab-daemon.pid";

export interface DaemonOptions {
  /** An object is written as JSON. Left out, the file stays as it is. With null, there is no `-c`. */
  config?: object | string | null;
  /** The file's name under /etc/vhotplug; `config.json` by default. */
  configName?: string;
  /** What follows `-c FILE`; `["-a"]` by default. */
  args?: string[];
  env?: Record<string, string>;
}

export async function installUnit(agent: Agent): Promise<void> {
  await agent.writeFile(unitPath, await agent.readFile(`/opt/vhotplug/systemd/${unit}`));
  await agent.writeFile(`${unitPath}.d/lab.conf`, `[Service]\nExecStart=\nExecStart=${launcher}\nRestart=no\n`);
}

/** One run of the daemon, from its start to its exit. */
export class Daemon {
  pid = 0;
  readonly configPath: string;
  #agent: Agent;
  #options: DaemonOptions;
  #journal?: LabProcess;

  constructor(agent: Agent, options: DaemonOptions) {
    this.#agent = agent;
    this.#options = options;
    this.configPath = `/etc/vhotplug/${options.configName ?? "config.json"}`;
  }

  async start(): Promise<void> {
    const agent = this.#agent;
    const { config, args = ["-a"], env = {} } = this.#options;
    if (config !== undefined && config !== null) await this.writeConfig(config);
    const exports = Object.entries(env).map(([name, value]) => `export ${name}=${quote(value)}\n`);
    const argv = [...(config === null ? [] : ["-c", this.configPath]), ...args].map(quote).join(" ");
    const script = `#!/bin/sh\necho $$ > ${pidFile}\n${exports.join("")}exec vhotplug ${argv}\n`;
    await agent.writeFile(launcher, script, 0o755);

    const now = ((await agent.now()) / 1000).toFixed(3);
    // Not with --unit: while it follows a match, journalctl can hold a line back until the next one comes.
    this.#journal = await agent.spawn([
      ...["journalctl", "--follow", "--lines=all", "--all", `--since=@${now}`],
      ...["--output=json", "--output-fields=MESSAGE,UNIT,_SYSTEMD_UNIT"],
    ]);
    // A start that fails is reported below, with its log.
    await agent.exec(["systemctl", "start", unit]);
    this.pid = Number(await agent.attribute(pidFile));
    await waitFor("the daemon to be ready", async () => {
      const log = this.log();
      if (log.includes("Waiting for new devices")) return true;
      if (!/Failed with result|Deactivated successfully/.test(log)) return false;
      if (await this.running()) return false;
      throw new Error(`The daemon exited while starting:\n${log}`);
    });
  }

  /** The unit's journal since this run began, systemd's own lines included. */
  log(): string {
    const lines = (this.#journal?.output.stdout ?? "").split("\n").slice(0, -1);
    const entries = lines
      .map((line) => JSON.parse(line))
      .filter((entry) => [entry.UNIT, entry._SYSTEMD_UNIT].includes(unit));
    // A message that is not plain text comes as a list of bytes.
    return entries.map(({ MESSAGE }) => `${Buffer.from(MESSAGE)}\n`).join("");
  }

  /** Gives the first matching line. Pass an earlier `log().length` as `from` to skip old lines. */
  waitForLog(
    pattern: string | RegExp,
    { from = 0, timeoutMs }: { from?: number; timeoutMs?: number } = {},
  ): Promise<string> {
    const matches = (line: string) => (typeof pattern === "string" ? line.includes(pattern) : line.match(pattern));
    return waitFor(`the daemon to log ${pattern}`, () => this.log().slice(from).split("\n").find(matches), timeoutMs);
  }

  running(): Promise<boolean> {
    return this.#agent.exists(`/proc/${this.pid}`);
  }

  signal(signal: NodeJS.Signals): Promise<void> {
    return this.#agent.signal(this.pid, signal);
  }

  writeConfig(config: object | string): Promise<void> {
    const text = typeof config === "string" ? config : JSON.stringify(config, null, 2);
    return this.#agent.writeFile(this.configPath, text);
  }

  /** Rewrites the config and sends SIGHUP. Returns the log position to wait from. */
  async reload(config: object | string): Promise<number> {
    await this.writeConfig(config);
    const from = this.log().length;
    await this.signal("SIGHUP");
    return from;
  }

  async stop(): Promise<void> {
    const wasRunning = await this.running();
    await this.#agent.run(["systemctl", "stop", unit]);
    if (wasRunning) await this.waitForLog(/^Stopped /);
    await this.closeLog();
  }

  async kill9(): Promise<void> {
    await this.signal("SIGKILL");
    await this.waitForLog("Failed with result");
    await this.closeLog();
  }

  /** Stops following the journal, where a later run's lines would appear. */
  async closeLog(): Promise<void> {
    await this.#journal?.kill();
  }
}
