// The functions of sd-bus, systemd's D-Bus library.
import koffi, { type LibraryHandle } from "koffi";
import { orNull } from "../../common/failure.ts";
import { systemError } from "../libc.ts";

/** elogind and basu offer the same functions where there is no systemd. */
const LIBRARIES = ["libsystemd.so.0", "libelogind.so.0", "libbasu.so.0"];

const PROTOTYPES = {
  openSystem: "int sd_bus_open_system(_Out_ void **)",
  openSession: "int sd_bus_open_user(_Out_ void **)",
  close: "void sd_bus_close(void *)",
  free: "void *sd_bus_unref(void *)",
  fd: "int sd_bus_get_fd(void *)",
  events: "int sd_bus_get_events(void *)",
  process: "int sd_bus_process(void *, _Out_ void **)",
  send: "int sd_bus_send(void *, void *, void *)",
  refuse: "int sd_bus_reply_method_errno(void *, int, void *)",
  newCall:
    "int sd_bus_message_new_method_call(void *, _Out_ void **, const char *, const char *, const char *, const char *)",
  freeMessage: "void *sd_bus_message_unref(void *)",
  type: "int sd_bus_message_get_type(void *, void *)",
  replyCookie: "int sd_bus_message_get_reply_cookie(void *, void *)",
  sender: "const char *sd_bus_message_get_sender(void *)",
  destination: "const char *sd_bus_message_get_destination(void *)",
  path: "const char *sd_bus_message_get_path(void *)",
  interface: "const char *sd_bus_message_get_interface(void *)",
  member: "const char *sd_bus_message_get_member(void *)",
  append: "int sd_bus_message_append_basic(void *, char, void *)",
  openContainer: "int sd_bus_message_open_container(void *, char, const char *)",
  closeContainer: "int sd_bus_message_close_container(void *)",
  peek: "int sd_bus_message_peek_type(void *, void *, _Out_ const char **)",
  readNumber: "int sd_bus_message_read_basic(void *, char, void *)",
  readText: "int sd_bus_message_read_basic(void *, char, _Out_ const char **)",
  enterContainer: "int sd_bus_message_enter_container(void *, char, const char *)",
  exitContainer: "int sd_bus_message_exit_container(void *)",
} as const;

type SdBus = Record<keyof typeof PROTOTYPES, (...args: unknown[]) => unknown>;

let loaded: SdBus | undefined;

/** Throws when the library is not installed. Its functions throw in place of returning a negative error number. */
export function sdBus(): SdBus {
  if (loaded) return loaded;
  const library = loadLibsystemd();
  const functions = Object.entries(PROTOTYPES).map(([name, prototype]) => [name, throwing(library.func(prototype))]);
  loaded = Object.fromEntries(functions) as SdBus;
  return loaded;
}

export function loadLibsystemd(): LibraryHandle {
  const { VHOTPLUG_LIBSYSTEMD: chosen } = process.env;
  const names = chosen ? [chosen] : LIBRARIES;
  for (const name of names) {
    const library = orNull(() => koffi.load(name));
    if (library) return library;
  }
  throw new Error(`${names[0]} cannot be loaded; install libsystemd, or set VHOTPLUG_LIBSYSTEMD to its path`);
}

function throwing(native: ReturnType<LibraryHandle["func"]>): SdBus[keyof SdBus] {
  return (...args) => {
    const result: unknown = native(...args);
    if (typeof result === "number" && result < 0) throw systemError(native.info.name, -result);
    return result;
  };
}
