import { expect, test } from "vitest";
import { parsePorts, Vhci } from "../../../src/guest/vhci.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { ScriptedVhci } from "../../fakes/vhci.ts";

const hs = (state = 4, devid = 0) => ["hs", state, devid];
const ss = (state = 4) => ["ss", state];

test("the table has the device in hex and the port in decimal", () => {
  const table = [
    "hub port sta spd dev      sockfd local_busid",
    "hs  0000 006 003 0002001a 000017 5-1",
    "hs  0001 005 000 00000000 000000 0-0",
    "ss  0010 004 000 00000000 000000 0-0",
    "ss  0011 007 000 00000000 000000 0-0",
  ];
  expect(parsePorts(table.join("\n"))).toMatchObject([
    { number: 0, superSpeed: false, state: "used", devid: (2 << 16) | 26, sysName: "5-1" },
    { number: 1, superSpeed: false, state: "enumerating", devid: 0 },
    { number: 10, superSpeed: true, state: "free", devid: 0 },
    { number: 11, superSpeed: true, state: "broken", devid: 0 },
  ]);
});

test("there are no ports without the driver", () => {
  expect(new Vhci(`${scratchFolder()}/missing`).ports()).toEqual([]);
});

test.each([
  [1.5, 1, 1],
  [12, 1, 2],
  [480, 1, 3],
  [5000, 3, 5],
  [10000, 3, 6],
  [20000, 3, 6],
])("%s Mbit/s goes to port %i as speed %i", (mbits, port, speed) => {
  const vhci = new ScriptedVhci(hs(6, 1), hs(), ss(7), ss());
  expect(vhci.attach(9, 0x10002, mbits)).toBe(port);
  expect(vhci.attachments).toEqual([{ port, fd: 9, devid: 0x10002, speed }]);
});

test("a kernel without SuperSpeed Plus gets SuperSpeed", () => {
  const vhci = new ScriptedVhci(ss());
  vhci.refuse = (_port, speed) => speed === 6 && "EINVAL";
  vhci.attach(9, 1, 10000);
  expect(vhci.attachments).toMatchObject([{ speed: 5 }]);
});

test("a port that was taken meanwhile is passed over, up to the next controller", () => {
  const vhci = new ScriptedVhci(hs(), hs(5), ss(), ss(), hs());
  vhci.refuse = (port) => port === 0 && "EBUSY";
  expect(vhci.attach(9, 1, 480)).toBe(4);
  vhci.refuse = () => "EACCES";
  expect(() => vhci.attach(9, 1, 5000)).toThrow("EACCES");
});

test("a device is absent only when no port could turn out to have it", () => {
  const vhci = new ScriptedVhci(hs(6, 7), hs(5));
  expect(vhci.find(7)).toBe("pending");
  vhci.register(0);
  expect([vhci.find(7), vhci.find(8)]).toEqual(["present", "pending"]);
  vhci.set(1, 4);
  expect(vhci.find(8)).toBe("absent");
});

test("a device that gets its address while it is looked for is not called absent", () => {
  const vhci = new ScriptedVhci(hs(5));
  const read = vhci.ports.bind(vhci);
  vhci.ports = () => {
    const ports = read();
    vhci.set(0, 6, 7);
    return ports;
  };
  expect(vhci.find(7)).toBe("pending");
});
