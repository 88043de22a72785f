import koffi, { type LibraryHandle } from "koffi";

/** A Buffer or typed array stands for a pointer to its bytes, which the call may change. */
export type NativeArgument = number | bigint | string | ArrayBufferView | null;

/** The same number as O_CLOEXEC, SOCK_CLOEXEC and EPOLL_CLOEXEC on x86_64 and aarch64. */
export const CLOEXEC = 0x80000;

/** The usual name comes first where two share a number. */
const NAMES = ["EAGAIN", "ENOTSUP", ...Object.keys(koffi.os.errno)];

let libc: LibraryHandle | undefined;

/**
 * Declares a C library function that reports failure as -1, such as `int ioctl(int, unsigned long, void *)`.
 * It is looked up at its first call, and throws errors with a `code` such as "ENOENT", as Node's own do.
 */
export function libcFunction(prototype: string): (...args: NativeArgument[]) => number {
  let native: ReturnType<LibraryHandle["func"]> | undefined;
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

export function systemError(syscall: string, errno: number): NodeJS.ErrnoException {
  // Node's own table lacks those that libuv never meets.
  const code = NAMES.find((name) => koffi.os.errno[name] === errno) ?? `errno ${errno}`;
  return Object.assign(new Error(`${syscall} failed with ${code}`), { code, errno: -errno, syscall });
}

/** For a pointer inside a structure. The caller keeps `bytes` alive for as long as the address is used. */
export function addressOf(bytes: ArrayBufferView): bigint {
  return koffi.address(bytes);
}
