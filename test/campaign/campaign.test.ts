import { afterEach, expect, test, vi } from "vitest";
import { Handovers } from "../../src/broker/actual/handovers.ts";
import { KernelCheck } from "../../src/broker/actual/kernel-check.ts";
import { Vm } from "../../src/broker/actual/vm.ts";
import { Vms } from "../../src/broker/actual/vms.ts";
import { DeviceTable } from "../../src/broker/desired/device-table.ts";
import { Enrolment } from "../../src/broker/desired/grants/enrolment.ts";
import { allowedBecause, grantFor } from "../../src/broker/desired/grants/grants.ts";
import { Replugs } from "../../src/broker/desired/grants/replugs.ts";
import { Reservations } from "../../src/broker/desired/holds/reservations.ts";
import { Sleep } from "../../src/broker/desired/holds/sleep.ts";
import { ForeignDevices, WritableStorage } from "../../src/broker/desired/holds/stays.ts";
import { DeviceEvents } from "../../src/broker/events/device-events.ts";
import { VmEvents } from "../../src/broker/events/vm-events.ts";
import { Executor } from "../../src/broker/reconcile/executor.ts";
import { DeviceSnapshot } from "../../src/broker/reconcile/snapshot.ts";
import { Loans } from "../../src/broker/requests/loans.ts";
import { ReservationQueue } from "../../src/broker/requests/reservation-queue.ts";
import { SuspendRequests } from "../../src/broker/requests/suspend.ts";
import { Choices } from "../../src/state/choices.ts";
import { runCampaign } from "./sequence.ts";

afterEach(() => vi.restoreAllMocks());

test("the broker keeps its promises through random faults", async () => {
  const { report, errorInstance, numRuns } = await runCampaign({ seed: 7, numRuns: 300 });
  expect(report, errorInstance?.message).toBeUndefined();
  expect(numRuns).toBe(300);
});

test("the rest of an IOMMU group follows a card whose attach timed out, but succeeded", async () => {
  const operations = [
    ["plug", 0, "keyboard", 0],
    ["reload", 0, 2],
    ["freezeVm", 0, "a"],
    ["plug", 0, "stick", 0],
    ["plug", 0, "card", 0],
    ["plug", 300, "twin", 0],
  ];
  const examples = [[{ policy: 6, delaysMs: [0, 0, 0, 0, 4], operations }]];
  expect((await runCampaign({ examples, numRuns: 1, endOnFailure: true })).errorInstance).toBeNull();
});

const nothing = () => undefined;
const noHolds = () => [];

function inheritAll(record) {
  const unplug = this.unplugs.get(record.device.socket ?? record.device.sysName);
  for (const grant of unplug ? this.grants.of(unplug.record) : []) this.grants.give(record, grant);
  return { predecessor: unplug?.device ?? null, isBack: false };
}

function allowAll() {
  const { table, host, grants } = this.context;
  const inUse = table.all().filter(({ device }) => device.kind === "usb" && host.usbGuard.isAuthorized(device));
  for (const record of inUse) grants.give(record, grantFor(allowedBecause("it is in use")));
}

// Each sabotage must be caught, or the test above would prove nothing.
test.each([
  ["forgets a detach", Choices, "isDetached", () => false, /detached/],
  ["ignores a VM that has not answered", Vms, "possibleHolder", nothing, /while . had it|given back|remove ran/],
  ["leaves dead entries", Vm, "removeStale", nothing, /dead entry/, "approvals"],
  [
    "leaves a VM's old devices in it",
    DeviceSnapshot,
    "stayIn",
    () => ({ reason: "it is forgotten" }),
    /should be|no rule/,
  ],
  ["does not hear of a VM's start", VmEvents, "refreshed", nothing, /should be|never/],
  ["does not hear of a mount", DeviceEvents, "usageChanged", nothing, /protected|should be/, "hostUse"],
  ["undoes nothing after an unplug", Handovers, "undoAll", async () => {}, /never undone/],
  [
    "forgets after a crash where a device may be",
    Vms,
    "markUncertain",
    nothing,
    /while . had it|given back|remove ran|no rule/,
  ],
  ["takes a VM's own disk", ForeignDevices, "holdsOn", noHolds, /lost its own/, "hostUse"],
  ["does not end a sleep", SuspendRequests, "afterWake", async () => {}, /should be/],
  ["lets devices in while the host goes to sleep", Sleep, "holdsOn", noHolds, /sleep/],
  ["pulls writable storage from a guest", WritableStorage, "holdsOn", noHolds, /was pulled/],
  [
    "believes a hypervisor over the kernel",
    KernelCheck,
    "findLost",
    async () => [],
    /misreported|a host driver has it/,
    "vms",
  ],
  ["misses a quick restart of a VM", Vm, "isNewRun", () => false, /should be|misreported/, "vms"],
  ["takes a device from a host program", Executor, "obstacleTo", () => null, /host program|both given out/],
  [
    "lets any successor inherit an approval",
    Replugs,
    "inherit",
    inheritAll,
    /no rule or answer|nobody allows/,
    "approvals",
  ],
  [
    "keeps what a reload has revoked",
    Enrolment,
    "configured",
    allowAll,
    /no rule or answer|nobody allows/,
    "approvals",
  ],
  ["leaves a device unsealed when authorization begins", Handovers, "requireAdoption", nothing, /could bind/],
  ["says ok to a loan that it does not make", Loans, "lend", async () => {}, /it was lent/, "loans"],
  ["lets a reserved device go elsewhere", Reservations, "holdsOn", noHolds, /job/, "jobs"],
  ["gives a job a device that is not free", ReservationQueue, "obstacleTo", nothing, /two jobs|its job is in/, "jobs"],
  ["keeps a dead job's reservation", Reservations, "delete", nothing, /its job is in undefined/, "jobs"],
  ["moves one card of a group alone", DeviceTable, "groupOf", (entry) => [entry], /still on the host|should be/],
])("a broker that %s is caught", async (_, owner, method, sabotage, symptom, theme = "all") => {
  vi.spyOn(owner.prototype, method).mockImplementation(sabotage);
  const { errorInstance } = await runCampaign({ theme, seed: 7, numRuns: 1000, endOnFailure: true });
  expect(errorInstance?.message.split("\n\n")[0]).toMatch(symptom);
});
