import type { JSX } from "preact";
import { CONFIG_REFUSED } from "../wording.ts";
import { RecentActivity } from "./activity.tsx";
import { Answers } from "./answers.tsx";
import { Board } from "./board.tsx";
import type { Model } from "./model.ts";
import { Icon } from "./parts.tsx";
import { Prompts } from "./prompts.tsx";
import { Protection } from "./protection.tsx";
import { Switches } from "./switches.tsx";
import { daemon } from "./tasks.ts";

const GET_A_LINK = (
  <>
    Run <code>sudo vhotplugcli console</code> on the host, and open the link that it prints.
  </>
);

const CONNECTION_PROBLEMS: Record<Exclude<Model["link"], "online">, [title: string, advice: JSX.Element | string]> = {
  connecting: ["Connecting…", ""],
  offline: ["Disconnected from the daemon", "This page reconnects by itself as soon as the daemon is back."],
  crowded: ["Too many consoles are open", "Close one of the others, and this page connects by itself."],
  "no token": ["This page needs its link", GET_A_LINK],
  "bad token": ["This link is not valid", <>It was revoked, or the daemon has restarted. {GET_A_LINK}</>],
};

function ConnectionProblem({ link, loaded }: Model): JSX.Element | null {
  if (link === "online") return null;
  const [title, advice] = CONNECTION_PROBLEMS[link];
  return (
    <div class={loaded ? "trouble banner caution" : "trouble alone"} role="alert">
      {link !== "connecting" && <Icon name={link.endsWith("token") ? "lock" : "warning"} />}
      <strong>{title}</strong>
      <p>
        {loaded && "What you see may be out of date. "}
        {advice}
      </p>
    </div>
  );
}

export function App(): JSX.Element {
  const { model } = daemon;
  return (
    <>
      <header class="top">
        <h1>
          <img src="icon.svg" alt="" width="30" height="30" />
          vhotplug
        </h1>
        {model.link === "online" && <Protection />}
      </header>
      <ConnectionProblem {...model} />
      {model.configProblem && (
        <div class="trouble banner caution" role="alert">
          <Icon name="warning" />
          <strong>{CONFIG_REFUSED}</strong>
          <p class="lines">{model.configProblem}</p>
        </div>
      )}
      {model.loaded && (
        <main class={model.link === "online" ? "" : "stale"} data-anchor="main" tabIndex={-1}>
          <Prompts />
          <Board />
          <Switches />
          <div class="records">
            <Answers />
            <RecentActivity />
          </div>
        </main>
      )}
    </>
  );
}
