import { fstatSync } from "node:fs";
import type { Log } from "../common/log.ts";
import { oneLine, printable } from "../common/text.ts";

const STDERR = 2;

/** Each level's name, as the Python tool spells it, and its syslog priority. */
const LEVELS: Record<keyof Log, [string, number]> = {
  debug: ["DEBUG", 7],
  info: ["INFO", 6],
  warn: ["WARNING", 4],
  error: ["ERROR", 3],
};

/** Writes `LEVEL message` lines to standard error. */
export function openLog({ debug = false }: { debug?: boolean } = {}): Log {
  const toJournal = isJournal();
  // A reader that goes away must not take the daemon with it.
  process.stderr.on("error", () => {});
  return logThrough(debug, (level, message) => {
    const [name, priority] = LEVELS[level];
    process.stderr.write(`${toJournal ? `<${priority}>` : ""}${name} ${message}\n`);
  });
}

/** Writes one JSON object per line to standard error. */
export async function openJsonLog({ debug = false }: { debug?: boolean }): Promise<Log> {
  const { pino } = await import("pino");
  const logger = pino(
    {
      level: "debug",
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (level) => ({ level }) },
    },
    pino.destination({ fd: STDERR, sync: true }),
  );
  return logThrough(debug, (level, message) => logger[level]("%s", message));
}

function logThrough(debug: boolean, write: (level: keyof Log, message: string) => void): Log {
  const at = (level: keyof Log) => (message: string) => write(level, printable(oneLine(message)));
  return { debug: debug ? at("debug") : () => {}, info: at("info"), warn: at("warn"), error: at("error") };
}

/** systemd's journal takes a line's priority from a prefix, which anything else would show. */
function isJournal(): boolean {
  const { JOURNAL_STREAM } = process.env;
  if (JOURNAL_STREAM === undefined) return false;
  const { dev, ino } = fstatSync(STDERR);
  return JOURNAL_STREAM === `${dev}:${ino}`;
}
