import { constants, readSync } from "node:fs";
import { orNull } from "../common/failure.ts";
import { CLOEXEC, libcFunction } from "./libc.ts";
import { type Watch, watchOwned } from "./poll.ts";

/** IN_ATTRIB, IN_MOVED_FROM, IN_MOVED_TO, IN_CREATE and IN_DELETE. */
const ENTRY_EVENTS = 0x4 | 0x40 | 0x80 | 0x100 | 0x200;
const IN_CLOSE_WRITE = 0x8;
const EVENT_HEADER_BYTES = 16;
const QUEUE_OVERFLOW = -1;

const inotifyInit = libcFunction("int inotify_init1(int)");
const addWatch = libcFunction("int inotify_add_watch(int, const char *, uint32_t)");
const removeWatch = libcFunction("int inotify_rm_watch(int, int)");

interface Listener {
  /** The kernel's number for the watch, the same for all who watch that path. */
  watchId: number;
  name: string;
  changed(): void;
}

const listeners = new Set<Listener>();
/** One for the whole process, as a user gets only 128. */
let queue: { fd: number; watch: Watch } | undefined;

/**
 * Calls `changed` when `name` may have come to or gone from `folder`, or got new permissions. Unlike `fs.watch`, it
 * does not wake the process for each write to a file in that folder, such as a VM's disk image.
 */
export function watchEntry(folder: string, name: string, changed: () => void): Watch {
  return listen(folder, ENTRY_EVENTS, name, changed);
}

/**
 * Calls `closed` when any process closes a file that it had open for writing, also by dying.
 * For a folder, that is its file `name`, or without one any of its files.
 */
export function watchClose(path: string, closed: () => void, name = ""): Watch {
  return listen(path, IN_CLOSE_WRITE, name, closed);
}

function listen(path: string, events: number, name: string, changed: () => void): Watch {
  queue ??= openQueue();
  const { fd } = queue;
  try {
    const listener = { watchId: addWatch(fd, path, events), name, changed };
    listeners.add(listener);
    return { close: () => forget(fd, listener) };
  } finally {
    closeQueueIfUnused();
  }
}

function openQueue(): { fd: number; watch: Watch } {
  const fd = inotifyInit(CLOEXEC | constants.O_NONBLOCK);
  const buffer = Buffer.alloc(4096);
  return { fd, watch: watchOwned(fd, () => deliver(buffer.subarray(0, readSync(fd, buffer)))) };
}

function closeQueueIfUnused(): void {
  if (!queue || listeners.size > 0) return;
  queue.watch.close();
  queue = undefined;
}

function forget(fd: number, listener: Listener): void {
  if (!listeners.delete(listener)) return;
  const isShared = [...listeners].some(({ watchId }) => watchId === listener.watchId);
  // The watch may have gone with its file or folder.
  if (!isShared) orNull(() => removeWatch(fd, listener.watchId));
  closeQueueIfUnused();
}

function deliver(events: Buffer): void {
  const concerned = new Set<Listener>();
  for (let start = 0; start < events.length; ) {
    const watchId = events.readInt32LE(start);
    const end = start + EVENT_HEADER_BYTES + events.readUInt32LE(start + 12);
    const [name] = events.toString("utf8", start + EVENT_HEADER_BYTES, end).split("\0", 1);
    for (const listener of listeners) {
      // An event without a name is about the watched path itself, such as its unmounting.
      const matches = listener.watchId === watchId && (!name || !listener.name || name === listener.name);
      if (matches || watchId === QUEUE_OVERFLOW) concerned.add(listener);
    }
    start = end;
  }
  for (const listener of concerned) if (listeners.has(listener)) listener.changed();
}
