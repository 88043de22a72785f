const KEY = "vhotplug-token";

function storage(): Storage | null {
  try {
    return sessionStorage;
  } catch {
    // The user forbids it. The link then works until the page is reloaded.
    return null;
  }
}

/** Moves the token from the link into this tab's storage, so that it is not on the screen or in a bookmark. */
export function takeToken(): string | null {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked === null) return storage()?.getItem(KEY) ?? null;
  history.replaceState(null, "", location.pathname);
  // A link that was damaged in copying is still offered, to be refused like any other wrong one.
  const token = linked.replace(/[^\w-]/g, "").slice(0, 64);
  storage()?.setItem(KEY, token);
  return token;
}
