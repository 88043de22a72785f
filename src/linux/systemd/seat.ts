import { orNull } from "../../common/failure.ts";
import { loadLibsystemd } from "../dbus/sd-bus.ts";

type Native = (name: string, text: [string], ...rest: unknown[]) => number;

let login: Record<"active" | "state" | "class", Native> | null = null;

/** Whether logind has this user's session in front on the machine's own screen. False where there is no logind. */
export function isAtSeat(uid: number): boolean {
  login ??= orNull(loadFunctions);
  if (login === null) return false;
  const [session, state, kind, owner]: [[string], [string], [string], [number]] = [[""], [""], [""], [-1]];
  if (login.active("seat0", session, owner) < 0 || owner[0] !== uid) return false;
  login.state(session[0], state);
  login.class(session[0], kind);
  // A session stays in front after its logout while a program of it runs, and a login screen has a session too.
  return state[0] === "active" && kind[0].startsWith("user");
}

function loadFunctions(): NonNullable<typeof login> {
  const library = loadLibsystemd();
  return {
    active: library.func("int sd_seat_get_active(const char *, _Out_ str! *, _Out_ uint32_t *)"),
    state: library.func("int sd_session_get_state(const char *, _Out_ str! *)"),
    class: library.func("int sd_session_get_class(const char *, _Out_ str! *)"),
  };
}
