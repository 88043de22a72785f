// The program that carries one stream: `relay.cjs device` beside the device, and `relay.cjs vm` beside the VM. It gets
// its key on standard input and all else as descriptors, so it opens no port and needs no privilege.
import { readFileSync, writeSync } from "node:fs";
import { Socket, type SocketConstructorOpts } from "node:net";
import type { TLSSocket } from "node:tls";
import { messageOf, orNull } from "../../common/failure.ts";
import { secure } from "../tls.ts";

const [WIRE_FD, LOCAL_FD] = [3, 4];
/** No account has it, so no local user can signal or trace a relay. */
const UNUSED_ID = 65533;
/** All that the kernel lets a device have in flight. A paused VM must not stall the wire, which would seem dead. */
const VM_BUFFER_BYTES = 16 << 20;

function end(why: string): never {
  // The daemon that listened may be gone.
  orNull(() => writeSync(2, `${why}\n`));
  process.exit();
}

function serveVm(wire: TLSSocket): void {
  const vm = new Socket({ fd: LOCAL_FD, writableHighWaterMark: VM_BUFFER_BYTES } as SocketConstructorOpts);
  for (const event of ["end", "error"]) vm.on(event, () => end("the VM has let go of it"));
  wire.pipe(vm).pipe(wire);
}

async function main(isDevice: boolean): Promise<void> {
  const key = readFileSync(0, "utf8");
  if (key === "") end("it got no key");
  const serve = isDevice ? (await import("./usb-host.ts")).openUsbHost(LOCAL_FD, end) : serveVm;
  process.on("SIGTERM", () => end("this machine ended it"));
  // Otherwise this signal would open Node's debugger on a port.
  process.on("SIGUSR1", () => {});
  if (process.getuid?.() === 0) {
    process.setgroups?.([]);
    process.setgid?.(UNUSED_ID);
    process.setuid?.(UNUSED_ID);
  }
  const wire = await secure(new Socket({ fd: WIRE_FD }), key, isDevice ? "caller" : "listener");
  wire.on("end", () => end("the other machine ended it"));
  wire.on("error", (error) => end(`the connection broke (${error.code ?? error.message})`));
  serve(wire);
  orNull(() => writeSync(1, "ready\n"));
}

main(process.argv[2] === "device").catch((error: unknown) => end(messageOf(error)));
