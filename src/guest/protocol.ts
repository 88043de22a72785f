// What the host and the agent say on a connection: one request and one reply, each a line of at most 64 bytes.
//
//   vhotplug-usbip 1 import DEVID SPEED   "ready", after which the connection belongs to the two kernels, or "no-port"
//   vhotplug-usbip 1 find DEVID           "present", "pending" while a port is enumerating, or "absent"
//
// Either may get one of the REFUSALS instead. DEVID is the host's `bus << 16 | device` in decimal, and SPEED is in
// Mbit/s. A device counts as attached once `find` says "present". With `vsockSocket`, the hypervisor's "CONNECT PORT"
// and "OK N" come first.

const NAME = "vhotplug-usbip";
export const VERSION = 1;

/** vhci_hcd's number for each speed in Mbit/s, best first. Kernels before 6.12 lack 6. */
export const SPEED_CODES: ReadonlyMap<number, readonly number[]> = new Map([
  [1.5, [1]],
  [12, [2]],
  [480, [3]],
  [5000, [5]],
  [10000, [6, 5]],
  [20000, [6, 5]],
]);

/** `devid` is the kernel's name for the device in every USB/IP packet. */
export type Request = { verb: "import"; devid: number; speed: number } | { verb: "find"; devid: number };

/** Fixed words, so that no text of a guest's reaches the host's log. */
export const REPLIES = {
  import: ["ready", "no-port"],
  find: ["present", "pending", "absent"],
} as const;
export const REFUSALS = ["not-host", "bad-version", "bad-request", "no-driver"] as const;

export type Reply<V extends Request["verb"]> = (typeof REPLIES)[V][number];
export type Refusal = (typeof REFUSALS)[number];

export function formatRequest(request: Request): string {
  const speed = request.verb === "import" ? [request.speed] : [];
  return [NAME, VERSION, request.verb, request.devid, ...speed].join(" ");
}

export function parseRequest(line: string): Request | "bad-version" | "bad-request" {
  const [name, version, verb, ...numbers] = line.split(" ");
  if (name !== NAME) return "bad-request";
  if (version !== String(VERSION)) return "bad-version";
  const [devid = 0, speed = 0] = numbers.map(Number);
  if (devid <= 0 || devid !== devid >>> 0) return "bad-request";
  const request: Request = verb === "import" ? { verb, devid, speed } : { verb: "find", devid };
  const isKnown = request.verb === "find" || SPEED_CODES.has(speed);
  return isKnown && formatRequest(request) === line ? request : "bad-request";
}
