import { closeSync, openSync } from "node:fs";
import koffi from "koffi";
import { errnoOf } from "../common/failure.ts";
import { CLOEXEC, closeOnError, libcFunction } from "./libc.ts";

const EPOLL_CTL_ADD = 1;
const EPOLLPRI = 2;

const epollCreate = libcFunction("int epoll_create1(int)");
const epollControl = libcFunction("int epoll_ctl(int, int, int, void *)");

export interface Watch {
  close(): void;
}

/** Kept here, because a handle that is garbage-collected stops polling. */
const liveHandles = new Set<object>();

/**
 * Calls `ready` for as long as `fd` has something to read or an error to report, so `ready` must read it or close
 * the watch. Makes `fd` non-blocking, and keeps the process alive. `fd` stays open, and may be closed right after
 * the watch.
 */
export function watchReadable(fd: number, ready: () => void): Watch {
  let pending: NodeJS.Immediate | undefined;
  const onPoll = (): void => {
    // koffi calls from outside Node's callback scope, where promises would not settle and exceptions would be lost.
    pending ??= setImmediate(() => {
      pending = undefined;
      // libuv stops polling after an error, such as the overflow of a netlink socket.
      handle.start({ readable: true }, onPoll);
      ready();
    });
  };
  const handle = koffi.node.poll(fd, { readable: true }, onPoll);
  liveHandles.add(handle);
  return {
    close() {
      clearImmediate(pending);
      if (liveHandles.delete(handle)) handle.close();
    },
  };
}

/** Calls `read` whenever `fd` is readable, until it no longer throws EAGAIN. Null if the time runs out first. */
export function readWithin<T>(fd: number, timeoutMs: number, read: () => T): Promise<T | null> {
  return new Promise((resolve, reject) => {
    const tryRead = (isLastChance: boolean): void => {
      try {
        resolve(read());
      } catch (error) {
        if (errnoOf(error) !== "EAGAIN") reject(error);
        else if (isLastChance) resolve(null);
        else return;
      }
      clearTimeout(timer);
      watch.close();
    };
    const watch = watchReadable(fd, () => tryRead(false));
    const timer = setTimeout(tryRead, timeoutMs, true);
  });
}

/** The same, but `fd` is closed with the watch. */
export function watchOwned(fd: number, ready: () => void): Watch {
  const watch = watchReadable(fd, ready);
  let isOpen = true;
  return {
    close() {
      watch.close();
      if (isOpen) closeSync(fd);
      isOpen = false;
    },
  };
}

/**
 * Calls `changed` when a file such as /proc/self/mountinfo or /proc/swaps signals a change by POLLPRI, and once soon
 * after the start, as setting up the watch swallows a change that happens meanwhile.
 */
export function watchPriority(path: string, changed: () => void): Watch {
  const file = openSync(path, "r");
  // koffi cannot ask for POLLPRI, but an epoll descriptor that does becomes readable.
  const epoll = epollCreate(CLOEXEC);
  closeOnError(epoll, () => epollControl(epoll, EPOLL_CTL_ADD, file, Uint32Array.of(EPOLLPRI, 0, 0, 0)));
  const watch = watchOwned(epoll, changed);
  let first = setImmediate(() => {
    first = setImmediate(changed);
  });
  return {
    close() {
      clearImmediate(first);
      watch.close();
      closeSync(file);
    },
  };
}
