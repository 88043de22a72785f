// A program that loses a keyboard never sees the release of a key that is down at that moment, and repeats the key.
import { constants, writeSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { ioctl } from "../../linux/libc.ts";
import type { EvdevDevice } from "../../model/device.ts";
import { closeWhenOpen, openNode } from "../nodes.ts";

/** `EVIOCGKEY` for all 768 keys and buttons. */
const KEY_STATE = { request: 0x80604518, bytes: 96 };
/** `struct input_event`. One that is all zero ends a report. */
const EVENT = { bytes: 24, typeAt: 16, codeAt: 18 };
const EV_KEY = 1;
/** A PS/2 keyboard presses a held key again after 250 ms. A guest also needs a moment to read the release. */
const PAUSE_MS = 300;
const MAX_ROUNDS = 10;

/** The kernel passes what is written to the node on to whoever has the device now, even with a grab. Never rejects. */
export async function releaseKeys(device: EvdevDevice): Promise<void> {
  const opening = openNode(device, constants.O_WRONLY);
  try {
    const fd = await opening;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      const down = keysDown(fd);
      if (down.length === 0) return;
      writeSync(fd, Buffer.concat([...down.map(releaseOf), Buffer.alloc(EVENT.bytes)]));
      await delay(PAUSE_MS);
    }
  } catch {
    // It has been unplugged, which releases its keys.
  } finally {
    closeWhenOpen(opening);
  }
}

function keysDown(fd: number): number[] {
  const bits = Buffer.alloc(KEY_STATE.bytes);
  ioctl(fd, KEY_STATE.request, bits);
  return [...Array(bits.length * 8).keys()].filter((code) => bits.readUInt8(code >> 3) & (1 << (code & 7)));
}

function releaseOf(code: number): Buffer {
  const event = Buffer.alloc(EVENT.bytes);
  event.writeUInt16LE(EV_KEY, EVENT.typeAt);
  event.writeUInt16LE(code, EVENT.codeAt);
  return event;
}
