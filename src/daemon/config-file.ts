import { existsSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { messageOf } from "../common/failure.ts";
import type { Log } from "../common/log.ts";
import type { Config } from "../config/config.ts";
import { type Loaded, parseConfig } from "../config/load.ts";
import { acceptedFileOf, findConfig, ignoredConfigs, loadConfigOrBuiltIn } from "../config/locate.ts";
import { ACCEPTED_FORMAT, type AcceptedConfig, readAccepted } from "../state/accepted-config.ts";
import { writeOrWarn } from "../state/journal.ts";
import { FileStore } from "../state/store.ts";

const REMINDER_MS = 3_600_000;

/** The daemon's config file, and the copy that stands in for it while it is refused. */
export class ConfigFile {
  /** Undefined for the built-in settings. */
  path: string | undefined;
  /** Why the file is not in force. */
  problem: string | null = null;
  /** The last text that was found valid. */
  private text?: string;
  private store?: FileStore<AcceptedConfig | null>;
  private kept: AcceptedConfig | null = null;
  private reminder?: NodeJS.Timeout;

  constructor(
    private readonly named: string | undefined,
    private readonly log: Log,
  ) {}

  async read(): Promise<Loaded> {
    // A new file replaces the built-in settings, but deleting the file does not bring them back.
    this.path = this.named ?? findConfig() ?? this.path;
    const { config, warnings, text } = await loadConfigOrBuiltIn(this.path);
    this.text = text;
    return { config, warnings: [...warnings, ...(this.named ? [] : ignoredConfigs())] };
  }

  /** Call it once the config that `read` gave last is in force. */
  accept({ usbAuthorization, general }: Config): void {
    this.problem = null;
    clearInterval(this.reminder);
    this.keep({ text: this.text as string, guardsUsb: usbAuthorization.enable, runtimeDir: general.runtimeDir });
  }

  /** For a start that `error` has stopped. Rejects with that if there is no other config to run on. */
  async fallBack(error: unknown): Promise<Loaded> {
    const { text = "" } = this.lastAccepted() ?? {};
    const loaded = text === this.text ? null : await parseConfig(text, this.path ?? "").catch(() => null);
    if (!loaded) throw error;
    this.text = text;
    this.refuse(error);
    return { config: loaded.config, warnings: [] };
  }

  lastAccepted(): AcceptedConfig | null {
    return this.path === undefined ? null : readAccepted(acceptedFileOf(this.path));
  }

  /** Logs the mistakes now, and every hour until a config is accepted. */
  refuse(error: unknown): void {
    this.problem = this.explain(error);
    const tell = (): void => {
      for (const line of this.problem?.split("\n") ?? []) this.log.error(line);
      this.log.error(`The earlier config stays in force until you mend the file and run "vhotplug reload"`);
    };
    tell();
    clearInterval(this.reminder);
    this.reminder = setInterval(tell, REMINDER_MS).unref();
  }

  /** Whoever deleted the usual file on purpose learns what else to delete. */
  explain(error: unknown): string {
    const { named, path } = this;
    if (named || path === undefined || existsSync(path)) return messageOf(error);
    return `${messageOf(error)}\nTo run with no config, delete ${acceptedFileOf(path)} and restart the daemon`;
  }

  keep(accepted: Omit<AcceptedConfig, "time">): void {
    const { path, log } = this;
    if (path === undefined) return;
    writeOrWarn(log, () => {
      if (!this.store) {
        this.store = new FileStore(acceptedFileOf(path), ACCEPTED_FORMAT, log);
        this.kept = this.store.load((restored) => (this.kept = restored));
      }
      this.store.refresh();
      if (isDeepStrictEqual({ ...this.kept, ...accepted }, this.kept) && existsSync(acceptedFileOf(path))) return;
      this.kept = { ...accepted, time: new Date().toISOString() };
      this.store.save(this.kept);
    });
  }
}
