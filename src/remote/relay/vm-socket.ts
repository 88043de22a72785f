import { Poll } from "./descriptors.ts";
import { linked, type Wire } from "./wire.ts";

/** All that the kernel lets a device have in flight. A paused VM must not stall the wire, which would then seem dead. */
const TO_VM_BYTES = 16 << 20;
const FROM_VM_BYTES = 128 << 10;

/** Bytes on their way. Pages that are never written to cost no memory. */
class Backlog {
  private readonly bytes: Buffer;
  private start = 0;
  private end = 0;

  constructor(size: number) {
    this.bytes = Buffer.allocUnsafeSlow(size);
  }

  get isEmpty(): boolean {
    return this.end === 0;
  }

  get isFull(): boolean {
    return this.end === this.bytes.length;
  }

  /** True if it got any. */
  fill(read: (bytes: Buffer) => number): boolean {
    const length = this.isFull ? 0 : read(this.isEmpty ? this.bytes : this.bytes.subarray(this.end));
    this.end += length;
    return length > 0;
  }

  drain(write: (bytes: Buffer) => number): void {
    if (!this.isEmpty) this.start += write(this.bytes.subarray(this.start, this.end));
    if (this.start < this.end) return;
    this.start = 0;
    this.end = 0;
  }
}

/** Returns the function that passes bytes both ways between a wire and `fd`. */
export function openVmSocket(fd: number): (wire: Wire) => void {
  // The poll reports an error, so here it only counts as no progress.
  const [read, write] = ["read", "write"].map((name) => {
    const call = linked.func(`long ${name}(int, void *, size_t)`);
    return (bytes: Buffer): number => Math.max(0, call(fd, bytes, bytes.length));
  }) as [(bytes: Buffer) => number, (bytes: Buffer) => number];

  return (wire) => {
    const vm = new Poll(fd, "the VM has let go of it");
    const [toVm, fromVm] = [new Backlog(TO_VM_BYTES), new Backlog(FROM_VM_BYTES)];
    let isSending = false;
    const receive = (): void => {
      while (toVm.fill(wire.read) && wire.hasPending());
      const wasFull = toVm.isFull;
      toVm.drain(write);
      if (wasFull && !toVm.isFull) receive();
    };
    const send = (): void => {
      if (!isSending && !fromVm.fill(read)) return;
      fromVm.drain(wire.write);
      isSending = !wire.flush() || !fromVm.isEmpty;
    };
    const wait = (): void => {
      wire.poll.want(!toVm.isFull, isSending);
      vm.want(!isSending, !toVm.isEmpty);
    };
    wire.poll.ready = () => {
      receive();
      if (isSending) send();
      wait();
    };
    vm.ready = () => {
      if (!toVm.isEmpty) receive();
      send();
      wait();
    };
    wire.poll.ready();
  };
}
