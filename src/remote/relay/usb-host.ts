// Serves one USB device with libusbredirhost. The `usbredirect` program can only use a TCP port, which every local
// user could reach, and finds its device by a number that the next plug may have.
import koffi, { type LibraryHandle } from "koffi";
import { end, Poll } from "./descriptors.ts";
import { loadUsbredirhost } from "./usbredirhost.ts";
import { linked, type Wire } from "./wire.ts";

const LIBUSB_OPTION_NO_DEVICE_DISCOVERY = 2;
const LOG_ERRORS = 1;
const POLLOUT = 4;
const GONE = "the device is gone";
const READ_ERRORS: Record<number, string> = { [-3]: "the VM has rejected it", [-4]: GONE };

/** `fd` is the device's node. Returns the function that claims the device and serves it. */
export function openUsbHost(fd: number): (wire: Wire) => void {
  const library = loadUsbredirhost();
  const handleEvents = library.func("int libusb_handle_events_timeout(void *, void *)");
  const readFromGuest = library.func("int usbredirhost_read_guest_data(void *)");
  const writeToGuest = library.func("int usbredirhost_write_guest_data(void *)");
  const hasOutput = library.func("int usbredirhost_has_data_to_write(void *)");
  const noWait = new BigInt64Array(2);

  const handle = [null];
  library.func("int libusb_set_option(void *, int)")(null, LIBUSB_OPTION_NO_DEVICE_DISCOVERY);
  const status: number =
    library.func("int libusb_init(void *)")(null) ||
    library.func("int libusb_wrap_sys_device(void *, intptr_t, _Out_ void **)")(null, fd, handle);
  if (status !== 0) end(`libusb cannot use the device: ${library.func("const char *libusb_strerror(int)")(status)}`);

  return (wire) => {
    let lastError = "the device cannot be claimed";
    const log = (_context: unknown, _level: number, message: string): void => {
      lastError = message;
    };
    const logger = koffi.register(log, koffi.pointer(koffi.proto("void Log(void *, int, const char *)")));
    // OpenSSL's two functions have the form of its callbacks. It takes their -1 for an error, but resumes after one.
    const [read, write] = ["SSL_read", "SSL_write"].map((name) => linked.symbol(name));
    const open = library.func("void *usbredirhost_open(void *, void *, Log *, void *, void *, void *, str, int, int)");
    const host: unknown = open(null, handle[0], logger, read, write, wire.ssl, "vhotplug", LOG_ERRORS, 0);
    if (!host) end(lastError);
    // This resets the device, so that its next user does not find it in the middle of a command.
    process.on("exit", () => library.func("void usbredirhost_close(void *)")(host));

    let isSending = false;
    const send = (): void => {
      if (!isSending && !hasOutput(host)) return;
      const result: number = writeToGuest(host);
      if (result < 0) wire.requireOpen(result);
      isSending = !wire.flush() || result < 0;
      // A peer that does not read gets to ask for no more, and the library bounds what a device sends unasked.
      wire.poll.want(!isSending, isSending);
    };
    wire.poll.ready = () => {
      if (isSending) return send();
      const result: number = readFromGuest(host);
      if (result < -1) end(READ_ERRORS[result] ?? lastError);
      wire.requireOpen(result);
      send();
    };
    for (const { fd, events } of pollFdsOf(library)) {
      const poll = new Poll(fd, GONE);
      poll.want(!(events & POLLOUT), Boolean(events & POLLOUT));
      poll.ready = () => {
        handleEvents(null, noWait);
        send();
      };
    }
    wire.poll.ready();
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
