// The program that carries one stream: `relay.cjs device` beside the device, and `relay.cjs vm` beside the VM. It gets
// its key on standard input and all else as descriptors, so it opens no port and needs no privilege.
import { readFileSync, writeSync } from "node:fs";
import { messageOf, orNull } from "../../common/failure.ts";
import { libcFunction } from "../../linux/libc.ts";
import { end } from "./descriptors.ts";
import { openUsbHost } from "./usb-host.ts";
import { openVmSocket } from "./vm-socket.ts";
import { Wire } from "./wire.ts";

const [WIRE_FD, LOCAL_FD] = [3, 4];
/** No account has it, so no local user can signal or trace a relay. */
const UNUSED_ID = 65533;

async function main(isDevice: boolean): Promise<void> {
  const key = readFileSync(0, "utf8");
  if (key === "") end("it got no key");
  const serve = (isDevice ? openUsbHost : openVmSocket)(LOCAL_FD);
  const wire = new Wire(WIRE_FD, key, isDevice ? "caller" : "listener");
  process.on("SIGTERM", () => end("this machine has ended it"));
  // Otherwise this signal would open Node's debugger on a port.
  process.on("SIGUSR1", () => {});
  if (process.getuid?.() === 0) {
    // Debian's Node refuses its own calls for this, lest an io_uring keep root's rights. The daemon has turned that off.
    libcFunction("int setgroups(size_t, void *)")(0, null);
    for (const name of ["setgid", "setuid"]) libcFunction(`int ${name}(unsigned int)`)(UNUSED_ID);
  }
  await wire.shakeHands();
  serve(wire);
  orNull(() => writeSync(1, "ready\n"));
}

main(process.argv[2] === "device").catch((error: unknown) => end(messageOf(error)));
