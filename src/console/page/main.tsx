import { render } from "preact";
import { App } from "./app.tsx";
import { watchLayout } from "./click-guard.ts";
import { DaemonContext } from "./context.ts";
import { Daemon } from "./daemon.ts";
import { keepFocus } from "./focus.ts";
import { Tasks } from "./tasks.ts";
import { takeToken } from "./token.ts";

const root = document.getElementById("app") as HTMLElement;
const daemon = new Daemon(draw);
const tasks = new Tasks(draw);

function draw(): void {
  const { model } = daemon;
  document.title = model.prompts.length > 0 ? `(${model.prompts.length}) Answer needed · vhotplug` : "vhotplug";
  render(
    <DaemonContext.Provider value={{ model, tasks, request: (action, fields) => daemon.request(action, fields) }}>
      <App />
    </DaemonContext.Provider>,
    root,
  );
}

watchLayout(root);
keepFocus(root);
draw();
daemon.connect(takeToken());
// Opening a new link in this tab changes only the fragment.
addEventListener("hashchange", () => daemon.connect(takeToken()));
