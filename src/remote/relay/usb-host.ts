// Serves one USB device with libusbredirhost. The `usbredirect` program can only use a TCP port, which every local
// user could reach, and finds its device by a number that the next plug may have.
import type { Duplex } from "node:stream";
import koffi, { type LibraryHandle } from "koffi";
import { Failure, messageOf } from "../../common/failure.ts";

const LIBUSB_OPTION_NO_DEVICE_DISCOVERY = 2;
const LOG_ERRORS = 1;
const POLLOUT = 4;
const READ_ERRORS: Record<number, string> = { [-3]: "the VM rejected it", [-4]: "the device is gone" };

/** It brings libusb along. */
export function loadUsbredirhost(): LibraryHandle {
  try {
    return koffi.load(process.env.VHOTPLUG_LIBUSBREDIRHOST || "libusbredirhost.so.1");
  } catch (error) {
    const fix = "install usbredir (libusbredirhost1 on Debian)";
    throw new Failure("unsupported", `this machine cannot send devices: ${messageOf(error)}; ${fix}`);
  }
}

/** `fd` is the device's node. Returns the function that claims the device and serves it. */
export function openUsbHost(fd: number, end: (why: string) => never): (wire: Duplex) => void {
  const library = loadUsbredirhost();
  const copy = koffi.load(null).func("void memcpy(void *, const void *, size_t)");
  const handleEvents = library.func("int libusb_handle_events_timeout(void *, void *)");
  const readFromGuest = library.func("int usbredirhost_read_guest_data(void *)");
  const writeToGuest = library.func("int usbredirhost_write_guest_data(void *)");
  const noWait = new BigInt64Array(2);

  const handle = [null];
  library.func("int libusb_set_option(void *, int)")(null, LIBUSB_OPTION_NO_DEVICE_DISCOVERY);
  const status: number =
    library.func("int libusb_init(void *)")(null) ||
    library.func("int libusb_wrap_sys_device(void *, intptr_t, _Out_ void **)")(null, fd, handle);
  if (status !== 0) end(`libusb cannot use the device: ${library.func("const char *libusb_strerror(int)")(status)}`);

  return (wire) => {
    let lastError = "the device cannot be claimed";
    let unread: Buffer = Buffer.alloc(0);
    const log = (_context: unknown, _level: number, message: string): void => {
      lastError = message;
    };
    const read = (_context: unknown, target: unknown, wanted: number): number => {
      const length = Math.min(wanted, unread.length);
      if (length === 0) return 0;
      copy(target, unread, length);
      unread = unread.subarray(length);
      return length;
    };
    const write = (_context: unknown, source: unknown, length: number): number => {
      const packet = Buffer.allocUnsafe(length);
      copy(packet, source, length);
      wire.write(packet);
      return length;
    };
    const logType = koffi.pointer(koffi.proto("void Log(void *, int, const char *)"));
    const transferType = koffi.pointer(koffi.proto("int Transfer(void *, void *, int)"));
    const callbacks = [koffi.register(log, logType), ...[read, write].map((one) => koffi.register(one, transferType))];
    const open = library.func(
      "void *usbredirhost_open(void *, void *, Log *, Transfer *, Transfer *, void *, str, int, int)",
    );
    const host: unknown = open(null, handle[0], ...callbacks, null, "vhotplug", LOG_ERRORS, 0);
    if (!host) end(lastError);
    // This resets the device, so that its next user does not find it in the middle of a command.
    process.on("exit", () => library.func("void usbredirhost_close(void *)")(host));

    /** While the peer does not read, it gets to ask for no more, and the library bounds what the device sends unasked. */
    const flush = (): void => {
      if (wire.writableNeedDrain) return void wire.pause();
      // What is ready together goes in one TLS record.
      wire.cork();
      writeToGuest(host);
      wire.uncork();
    };
    wire.on("drain", () => {
      wire.resume();
      flush();
    });
    wire.on("data", (chunk: Buffer) => {
      unread = chunk;
      const result: number = readFromGuest(host);
      if (result < 0) end(READ_ERRORS[result] ?? lastError);
      flush();
    });

    const polls = pollFdsOf(library).map(({ fd, events }) =>
      koffi.node.poll(fd, events & POLLOUT ? { writable: true } : { readable: true }, (pollStatus: unknown) => {
        handleEvents(null, noWait);
        flush();
        if (pollStatus !== 0) end("the device is gone");
      }),
    );
    // A handle that is garbage-collected stops polling.
    wire.on("close", () => {
      for (const poll of polls) poll.close();
    });
    flush();
  };
}

/** What libusb waits for: the device, its timer and its own wake-ups. */
function pollFdsOf(library: LibraryHandle): { fd: number; events: number }[] {
  const list: unknown = library.func("void *libusb_get_pollfds(void *)")(null);
  const type = koffi.struct({ fd: "int", events: "short" });
  const found = [];
  for (let offset = 0; ; offset += koffi.sizeof("void *")) {
    const entry: unknown = koffi.decode(list, offset, "void *");
    if (!entry) return found;
    found.push(koffi.decode(entry, type));
  }
}
