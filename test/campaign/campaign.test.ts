import { afterEach, expect, test, vi } from "vitest";
import { Handovers } from "../../src/broker/actual/handovers.ts";
import { KernelCheck } from "../../src/broker/actual/kernel-check.ts";
import { Vm } from "../../src/broker/actual/vm.ts";
import { Vms } from "../../src/broker/actual/vms.ts";
import { DeviceTable } from "../../src/broker/desired/device-table.ts";
import { ReplugTracker } from "../../src/broker/desired/replug-tracker.ts";
import { Executor } from "../../src/broker/reconcile/executor.ts";
import { DeviceSnapshot } from "../../src/broker/reconcile/snapshot.ts";
import { Loans } from "../../src/broker/requests/loans.ts";
import { Sleep } from "../../src/broker/requests/sleep.ts";
import { Triggers } from "../../src/broker/triggers.ts";
import { Choices } from "../../src/state/choices.ts";
import { runCampaign } from "./sequence.ts";

afterEach(() => vi.restoreAllMocks());

test("the broker keeps its promises through random faults", async () => {
  const { report, errorInstance, numRuns } = await runCampaign({ seed: 7, numRuns: 300 });
  expect(report, errorInstance?.message).toBeUndefined();
  expect(numRuns).toBe(300);
});

const nothing = () => undefined;
const inheritAll = (_device, { intent }) => ({ ruling: intent.ruling });

function allowAll(record) {
  const { table, usbGuard } = this.options;
  table.setIntent(record, { allowedAtStart: usbGuard.isAuthorized(record.device) });
}

// Each sabotage must be caught, or the test above would prove nothing.
test.each([
  ["forgets a detach", Choices, "isDetached", () => false, /detached/],
  ["ignores a VM that has not answered", Vms, "possibleHolder", nothing, /while . had it|given back|remove ran/],
  ["leaves dead entries", Vm, "removeStale", nothing, /dead entry/, "approvals"],
  ["leaves a VM's old devices in it", DeviceSnapshot, "mayBeRemovedFrom", () => false, /should be|no rule/],
  ["does not hear of a VM's start", Triggers, "vmRefreshed", nothing, /should be|never/],
  ["does not hear of a mount", Triggers, "usageChanged", nothing, /protected|should be/, "hostUse"],
  ["undoes nothing after an unplug", Handovers, "undoAll", async () => {}, /never undone/],
  [
    "forgets after a crash where a device may be",
    Vms,
    "markUncertain",
    nothing,
    /while . had it|given back|remove ran|no rule/,
  ],
  ["takes a VM's own disk", DeviceSnapshot, "wasPutIn", () => true, /lost its own/, "hostUse"],
  ["does not end a sleep", Sleep, "end", async () => {}, /should be/],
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
    ReplugTracker,
    "carriedOver",
    inheritAll,
    /no rule or answer|nobody allows/,
    "approvals",
  ],
  [
    "keeps what a reload has revoked",
    Triggers,
    "updateAllowance",
    allowAll,
    /no rule or answer|nobody allows/,
    "approvals",
  ],
  ["leaves a device unsealed when authorization begins", Handovers, "requireAdoption", nothing, /could bind/],
  ["says ok to a loan that it does not make", Loans, "lend", async () => {}, /it was lent/, "loans"],
  ["moves one card of a group alone", DeviceTable, "groupOf", (entry) => [entry], /still on the host|should be/],
])("a broker that %s is caught", async (_, owner, method, sabotage, symptom, theme = "all") => {
  vi.spyOn(owner.prototype, method).mockImplementation(sabotage);
  const { errorInstance } = await runCampaign({ theme, seed: 7, numRuns: 1000, endOnFailure: true });
  expect(errorInstance?.message.split("\n\n")[0]).toMatch(symptom);
});
