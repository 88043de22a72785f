// Choices about devices that look alike. Each case reads them back from what was saved.
import { beforeEach, expect, test } from "vitest";
import { Choices } from "../../../src/state/choices.ts";
import { CHOICES_FORMAT } from "../../../src/state/choices-format.ts";
import { usbDevice } from "../../fakes/devices.ts";

let file: object;
let connected: ReturnType<typeof usbDevice>[];

beforeEach(() => {
  file = {};
  connected = [];
});

function open() {
  const save = (table) => {
    file = JSON.parse(JSON.stringify(CHOICES_FORMAT.encode(table)));
  };
  const store = { load: () => CHOICES_FORMAT.decode(file), save };
  return new Choices(store, (identity) => connected.filter((device) => device.identity === identity));
}

const twin = (port) => usbDevice({ sysName: `1-${port}`, serial: null });
const phone = (productId, facts = {}) => usbDevice({ productId, serial: "R58M", ...facts });

test("twins each keep their own VM", () => {
  connected = [twin(1), twin(2)];
  open().attach([connected[0]], "work");
  open().attach([connected[1]], "play");
  expect(connected.map((device) => open().rememberedVm(device))).toEqual(["work", "play"]);
});

test("attaching one twin does not end the other's detach from the Python tool's file", () => {
  connected = [twin(1), twin(2)];
  file = { disconnected_devices: [connected[0].identity] };
  for (const device of connected) open().notice(device);
  expect(connected.map((device) => open().isDetached(device))).toEqual([true, true]);
  open().attach([connected[0]], null);
  expect(connected.map((device) => open().isDetached(device))).toEqual([false, true]);
});

test("a detached device that was moved is still known in its new socket when a twin takes the old one", () => {
  open().detach([twin(1)]);
  connected = [twin(2)];
  open().notice(twin(2));
  open().notice(twin(3));
  expect([1, 2, 3].map((port) => open().isDetached(twin(port)))).toEqual([true, true, false]);
});

test("a guest that detaches or attaches one twin gains no right to the one that the host detached", () => {
  connected = [twin(1), twin(2)];
  open().detach([connected[0]]);
  open().detach([connected[1]], { byGuest: true });
  expect(open().isDetachedByHost(connected[0])).toBe(true);
  open().attach([connected[1]], null);
  expect(open().isDetachedByHost(connected[0])).toBe(true);
});

test.each([false, true])("a phone's other product id has the same detach (by a guest: %s)", (byGuest) => {
  open().detach([phone("0001")], { byGuest });
  open().notice(phone("0002"));
  expect([open().isDetached(phone("0002")), open().isDetachedByHost(phone("0002"))]).toEqual([true, !byGuest]);
});

test.each([
  ["another serial number", phone("0001"), phone("0002", { serial: "OTHER" })],
  ["no serial number", phone("0001", { serial: null }), phone("0002", { serial: null })],
])("attaching a product with %s does not end an absent one's detach", (_, detached, other) => {
  open().detach([detached]);
  open().attach([other], "work");
  expect(open().isDetached(detached)).toBe(true);
});

test("at a start, a phone has the VM of its other product id, unless it has one of its own", () => {
  open().attach([phone("0001")], "work");
  open().attach([phone("0002")], "play");
  for (const productId of ["0002", "0003"]) open().notice(phone(productId), "unknown");
  expect([open().rememberedVm(phone("0002")), open().rememberedVm(phone("0003"))]).toEqual(["play", "work"]);
});

test.each([{ disconnected_devices: [7] }, { disconnected_devices: "all" }, { selected_vms: ["work"] }])(
  "%j is damage, and not a file without choices",
  (damaged) => {
    file = damaged;
    expect(open).toThrow("something else stands where");
  },
);

test("a guest's detach under one product id does not replace the host's under another", () => {
  open().detach([phone("0001")], { byGuest: true });
  open().detach([phone("0002")]);
  open().notice(phone("0002"));
  expect(open().isDetachedByHost(phone("0002"))).toBe(true);
});
