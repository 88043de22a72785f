import { closeSync } from "node:fs";
import koffi, { type LibraryHandle } from "koffi";

type KoffiFunction = ReturnType<LibraryHandle["func"]>;

/** A Buffer or typed array stands for a pointer to its bytes, which the call may change. */
export type LibcFunction = (...args: (number | bigint | string | ArrayBufferView | null)[]) => number;

/** The same number as O_CLOEXEC, SOCK_CLOEXEC and EPOLL_CLOEXEC on x86_64 and aarch64. */
export const CLOEXEC = 0x80000;

/** The usual name comes first where two share a number. */
const NAMES = ["EAGAIN", "ENOTSUP", ...Object.keys(koffi.os.errno)];

const F_DUPFD_CLOEXEC = 1030;
const IOCTL = "int ioctl(int, unsigned long, void *)";

let libc: LibraryHandle | undefined;
let nativeIoctl: KoffiFunction | undefined;

export const ioctl: LibcFunction = libcFunction(IOCTL);
const fcntl = libcFunction("int fcntl(int, int, int)");

/**
 * Declares a C library function that reports failure as -1, by its prototype.
 * It is looked up at its first call, and throws errors with a `code` such as "ENOENT", as Node's own do.
 */
export function libcFunction(prototype: string): LibcFunction {
  let native: KoffiFunction | undefined;
  return (...args) => {
    libc ??= koffi.load(null);
    native ??= libc.func(prototype);
    for (;;) {
      const result = Number(native(...args));
      if (result !== -1) return result;
      const errno = koffi.errno();
      if (errno !== koffi.os.errno.EINTR) throw systemError(native.info.name, errno);
    }
  };
}

/** For a request that waits for a device. */
export function ioctlInThread(fd: number, request: number, argument: ArrayBufferView): Promise<void> {
  libc ??= koffi.load(null);
  nativeIoctl ??= libc.func(IOCTL);
  const call = nativeIoctl.async;
  return new Promise((resolve, reject) => {
    call(fd, request, argument, (error: unknown, result: number) => {
      if (error || result === -1) reject(error ?? systemError("ioctl", koffi.errno()));
      else resolve();
    });
  });
}

export function duplicate(fd: number): number {
  return fcntl(fd, F_DUPFD_CLOEXEC, 0);
}

/** Sets up a new descriptor, and closes it if that throws. */
export function closeOnError<T>(fd: number, setUp: () => T): T {
  try {
    return setUp();
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}

/** Uses a new descriptor, and closes it whatever happens. */
export function closeAfter<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    closeSync(fd);
  }
}

export function systemError(syscall: string, errno: number): NodeJS.ErrnoException {
  // Node's own table lacks those that libuv never meets.
  const code = NAMES.find((name) => koffi.os.errno[name] === errno) ?? `errno ${errno}`;
  return Object.assign(new Error(`${syscall} failed with ${code}`), { code, errno: -errno, syscall });
}

/** For a pointer inside a structure. The caller keeps `bytes` alive for as long as the address is used. */
export function addressOf(bytes: ArrayBufferView): bigint {
  return koffi.address(bytes);
}
