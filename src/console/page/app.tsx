import type { ComponentChildren, JSX } from "preact";
import { useState } from "preact/hooks";
import { CONFIG_REFUSED } from "../wording.ts";
import { RecentActivity } from "./activity.tsx";
import { Answers } from "./answers.tsx";
import { Icon } from "./controls/parts.tsx";
import { Board } from "./devices/board.tsx";
import { Contents } from "./devices/contents.tsx";
import { usePlaces } from "./devices/places.ts";
import { opened } from "./devices/row.tsx";
import { Search } from "./devices/search.tsx";
import { Switches } from "./devices/switches.tsx";
import { Prompts } from "./prompts.tsx";
import { Protection } from "./protection.tsx";
import type { Model } from "./state/model.ts";
import { daemon } from "./state/tasks.ts";

const GET_A_LINK = (
  <>
    Run <code>sudo vhotplugcli console</code> on the host, and open the link that it prints.
  </>
);

const CONNECTION_PROBLEMS: Record<Exclude<Model["link"], "online">, [title: string, advice: JSX.Element | string]> = {
  connecting: ["Connecting…", ""],
  offline: ["Disconnected from the daemon", "This page reconnects by itself as soon as the daemon is back."],
  silent: ["The daemon does not answer", "It hangs, or the network is down. This page keeps trying."],
  crowded: ["Too many consoles are open", "Close one of the others, and this page connects by itself."],
  "no token": ["This page needs its link", GET_A_LINK],
  "bad token": ["This link is not valid", <>It was revoked, or the daemon has restarted. {GET_A_LINK}</>],
};

function ConnectionProblem({ link, loaded }: Model): JSX.Element | null {
  if (link === "online") return null;
  const [title, advice] = CONNECTION_PROBLEMS[link];
  return (
    <div class={loaded ? "trouble banner caution sticky" : "trouble alone"} role="alert">
      {link !== "connecting" && <Icon name={link.endsWith("token") ? "lock" : "warning"} />}
      <strong>{title}</strong>
      <p>
        {loaded && "What you see may be out of date. "}
        {advice}
      </p>
    </div>
  );
}

function Banner({ tone, title, children }: { tone: string; title: string; children: ComponentChildren }): JSX.Element {
  return (
    <div class={`trouble banner ${tone}`} role="alert">
      <Icon name="warning" />
      <strong>{title}</strong>
      <p class="lines">{children}</p>
    </div>
  );
}

function Main({ query }: { query: string }): JSX.Element {
  const places = usePlaces(query, opened);
  return (
    <main class={daemon.model.link === "online" ? "" : "stale"} data-anchor="main" tabIndex={-1}>
      <Prompts />
      <Contents places={places} query={query} />
      <Board places={places} query={query} />
      <Switches query={query} />
      <div class="records">
        <Answers query={query} />
        <RecentActivity query={query} />
      </div>
    </main>
  );
}

export function App(): JSX.Element {
  const { model } = daemon;
  const [query, setQuery] = useState("");
  return (
    <>
      <header class="top">
        <h1>
          <img src="icon.svg" alt="" width="30" height="30" />
          vhotplug
        </h1>
        {model.loaded && <Search query={query} onSearch={setQuery} />}
        {model.link === "online" && <Protection />}
      </header>
      <ConnectionProblem {...model} />
      {model.protection.problem && (
        <Banner tone="bad" title="USB protection has failed">
          {model.protection.problem}
        </Banner>
      )}
      {model.configProblem && (
        <Banner tone="caution" title={CONFIG_REFUSED}>
          {model.configProblem}
        </Banner>
      )}
      {model.loaded && <Main query={query.trim()} />}
    </>
  );
}
