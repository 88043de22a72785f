import type { JSX } from "preact";
import { useState } from "preact/hooks";
import type { HistoryEntry } from "../../api/protocol/messages.ts";
import { DEVICE_WORDING, shortened, type Tone, type Wording } from "../wording.ts";
import { Quoted, Reason } from "./controls/parts.tsx";
import { matches } from "./devices/search.tsx";
import { daemon, useQuery } from "./state/tasks.ts";

const DEVICE_HISTORY_LENGTH = 20;

const OTHER_EVENTS: Record<Exclude<HistoryEntry["event"], keyof typeof DEVICE_WORDING>, [Tone, happened: string]> = {
  plugged: ["plain", "was plugged in"],
  unplugged: ["plain", "was unplugged"],
  requested: ["busy", "had a request"],
  refused: ["bad", "had a refused request"],
  vm_running: ["good", "is running"],
  vm_down: ["plain", "is not running"],
  vm_unresponsive: ["bad", "is not responding"],
  paused: ["caution", "paused protection"],
  unpaused: ["good", "resumed protection"],
  started: ["plain", "started"],
};

const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium" });
const DATE_AND_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "short", timeStyle: "short" });

/** With the date, unless it is today's. */
export function timeText(iso: string): string {
  const time = new Date(iso);
  return (time.toDateString() === new Date().toDateString() ? TIME : DATE_AND_TIME).format(time);
}

function describe({ event, device, vm, by }: HistoryEntry): { tone: Tone; subject: string; happened: string } {
  const wording: Wording = { ...DEVICE_WORDING, ...OTHER_EVENTS }[event];
  const [tone, label, happened = label] = wording;
  const ending = event === "attached" ? ` to ${vm}` : by ? ` from ${by}` : "";
  return { tone, subject: device?.name ?? vm ?? "vhotplug", happened: happened + ending };
}

/** Newest first. */
function Entries({ entries, label }: { entries: HistoryEntry[]; label: string }): JSX.Element {
  const item = (entry: HistoryEntry): JSX.Element => {
    const { tone, subject, happened } = describe(entry);
    return (
      <li key={entry} class={`entry dot ${tone}`}>
        <div class="names">
          <p>
            <strong>
              <Quoted text={subject} />
            </strong>{" "}
            <Reason text={happened} />
          </p>
          <p class="facts">
            <Reason text={entry.detail} />
          </p>
        </div>
        <time class="facts" dateTime={entry.time}>
          {timeText(entry.time)}
        </time>
      </li>
    );
  };
  return entries.length === 0 ? (
    <p class="empty">Nothing is recorded</p>
  ) : (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls, which takes focus when there is no pointer
    <ol class="panel scrolls" aria-label={label} tabIndex={0}>
      {entries.map(item)}
    </ol>
  );
}

export function DeviceHistory({ device }: { device: string | null }): JSX.Element {
  const [isOpen, setOpen] = useState(false);
  const reply = useQuery("history", isOpen && device ? { device, limit: DEVICE_HISTORY_LENGTH } : null);
  return (
    <details onToggle={(event) => setOpen(event.currentTarget.open)}>
      <summary>History</summary>
      <Entries entries={reply?.entries.toReversed() ?? []} label="History" />
    </details>
  );
}

export function RecentActivity({ query }: { query: string }): JSX.Element {
  const { activity } = daemon.model;
  const latest = activity[0] && describe(activity[0]);
  const found = activity.filter(({ device, vm }) => matches(query, [vm, ...Object.values(device ?? {})]));
  return (
    <section aria-labelledby="activity" data-anchor="activity" tabIndex={-1}>
      <h2 id="activity">Recent activity</h2>
      <p class="unseen" role="status">
        {latest && `${shortened(latest.subject)} ${latest.happened}`}
      </p>
      <Entries entries={found} label="Recent activity" />
    </section>
  );
}
