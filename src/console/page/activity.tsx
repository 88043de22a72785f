import type { JSX } from "preact";
import type { Activity } from "../handshake.ts";
import { shortened } from "../wording.ts";
import { Quoted, Reason } from "./parts.tsx";
import { daemon } from "./tasks.ts";

function Entry({ entry }: { entry: Activity }): JSX.Element {
  const time = new Date(entry.at);
  const today = time.toDateString() === new Date().toDateString();
  return (
    <li class={`entry ${entry.tone}`}>
      <div class="names">
        <p>
          <strong>
            <Quoted text={entry.subject} />
          </strong>{" "}
          {entry.happened}
        </p>
        {entry.detail && (
          <p class="facts">
            <Reason text={entry.detail} />
          </p>
        )}
      </div>
      <time class="facts" dateTime={time.toISOString()}>
        {time.toLocaleString(undefined, today ? { timeStyle: "medium" } : { dateStyle: "short", timeStyle: "short" })}
      </time>
    </li>
  );
}

export function RecentActivity(): JSX.Element {
  const { activity } = daemon.model;
  const [latest] = activity;
  return (
    <section aria-labelledby="activity">
      <h2 id="activity">Recent activity</h2>
      <p class="unseen" role="status">
        {latest && `${shortened(latest.subject)} ${latest.happened}`}
      </p>
      {latest === undefined ? (
        <p class="empty">Nothing has happened yet</p>
      ) : (
        // biome-ignore lint/a11y/noNoninteractiveTabindex: it scrolls, which takes focus when there is no pointer
        <ol class="panel scrolls" aria-labelledby="activity" tabIndex={0}>
          {activity.map((entry) => (
            <Entry key={entry.number} entry={entry} />
          ))}
        </ol>
      )}
    </section>
  );
}
