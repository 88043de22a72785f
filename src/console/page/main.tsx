import { render } from "preact";
import { App } from "./app.tsx";
import { watchLayout } from "./controls/click-guard.ts";
import { keepFocus } from "./controls/focus.ts";
import { daemon, dropOutdatedProblems } from "./state/tasks.ts";

const TOKEN_KEY = "vhotplug-token";
const root = document.getElementById("app") as HTMLElement;

function draw(): void {
  const { model } = daemon;
  document.title = model.prompts.length > 0 ? `(${model.prompts.length}) Answer needed · vhotplug` : "vhotplug";
  dropOutdatedProblems();
  render(<App />, root);
}

/** Moves the token from the link into this tab's storage, so that it is not on the screen or in a bookmark. */
function takeToken(): string | null {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  // A link that was damaged in copying is still offered, to be refused like any other wrong one.
  const token = linked?.replace(/[^\w-]/g, "").slice(0, 64) ?? null;
  history.replaceState(null, "", location.pathname);
  try {
    if (token !== null) sessionStorage.setItem(TOKEN_KEY, token);
    return sessionStorage.getItem(TOKEN_KEY);
  } catch {
    // The user forbids storage. The link then works until the page is reloaded.
    return token;
  }
}

watchLayout(root);
keepFocus(root);
daemon.onChange = draw;
draw();
daemon.connect(takeToken());
// Opening a new link in this tab changes only the fragment.
addEventListener("hashchange", () => daemon.connect(takeToken()));
