import { messageOf } from "../common/failure.ts";
import type { HostListener } from "../devices/host.ts";
import type { Device } from "../model/device.ts";
import type { Vm, VmNews } from "./actual/vm.ts";
import type { Entry } from "./desired/device-table.ts";
import { allowedVms, FRESH_INTENT } from "./desired/goal.ts";
import type { Planner } from "./desired/planner.ts";
import type { Succession } from "./desired/replug-tracker.ts";
import type { Parts } from "./parts.ts";
import { retryOverlaps } from "./reconcile/overlap.ts";
import { clearSetback, type Setbacks } from "./reconcile/retries.ts";
import { isLeasedTo } from "./reconcile/snapshot.ts";
import type { Announcer } from "./status/publisher.ts";

/** Takes note of what happens on the host, in the VMs and in the config, and wakes the devices that it concerns. */
export class Hints implements HostListener {
  constructor(
    private readonly parts: Omit<Parts, "emit">,
    private readonly planner: Planner,
    private readonly announcer: Announcer,
    private readonly setbacks: Setbacks,
    private readonly succession: Succession,
  ) {}

  /** For the devices that are there when the daemon starts. */
  enrol(devices: readonly Device[], attachConnected: boolean): void {
    const { roster, leases } = this.parts;
    const entries = devices
      .filter((device) => !roster.get(device.id))
      .map((device) => {
        const recalled = roster.recall(device) ?? { ...FRESH_INTENT, managed: leases.of(device.id) !== undefined };
        return roster.add(device, attachConnected ? { ...recalled, managed: true, mustChoose: false } : recalled);
      });
    roster.forgetAbsent();
    for (const entry of entries) {
      entry.tolerated = this.isTolerable(entry);
      this.recognize(entry.device);
    }
  }

  present(device: Device): void {
    const { roster, wake } = this.parts;
    const known = roster.get(device.id);
    if (known) {
      // The unit that it leaves, if it changes, may be free to move now.
      void wake(known);
      known.device = device;
      void wake(known);
      return;
    }
    const entry = roster.add(device, { ...FRESH_INTENT, mustChoose: true, ...this.succession.inheritance(device) });
    this.recognize(device);
    void wake(entry);
    this.announcer.announceConnected(entry);
  }

  gone(id: string): void {
    const { roster, fleet, wake } = this.parts;
    const entry = roster.get(id);
    if (!entry) return;
    this.succession.noteDeparture(entry);
    roster.remove(entry);
    clearSetback(entry);
    for (const vm of fleet.all()) if (vm.attachmentOf(id) || vm.doubts.has(id)) vm.sweep();
    this.announcer.announceDisconnected(entry);
    void wake(entry);
  }

  usageChanged(): void {
    for (const entry of this.parts.roster.all()) void this.parts.wake(entry);
  }

  vmReported(vm: Vm, { previous, hinted, freed }: VmNews): void {
    const { roster, leases, wake } = this.parts;
    const changed = previous !== vm.state;
    const startedOrStopped = changed && previous !== "unknown" && [previous, vm.state].includes("down");
    if (changed) this.announcer.announceVm(vm);
    if (freed) retryOverlaps(roster, this.setbacks);

    for (const entry of roster.all()) {
      const { device, verdict, goal, view, setback } = entry;
      const isConcerned =
        allowedVms(verdict).includes(vm.name) ||
        view?.vm === vm.name ||
        vm.attachmentOf(device.id) !== undefined ||
        isLeasedTo(leases.of(device.id), vm);
      if (!isConcerned) continue;
      // A suspension is for one run of the VM: callers restart a VM to get its devices back.
      if (startedOrStopped && entry.intent.suspended && goal.vm === vm.name) roster.intend(entry, { suspended: false });
      if (startedOrStopped) for (const member of roster.groupOf(entry)) clearSetback(member);
      const mayWork = hinted || changed || (freed && setback?.failure.code === "no_free_port");
      if (mayWork) for (const member of roster.groupOf(entry)) this.setbacks.rearm(member);
      void wake(entry);
    }
  }

  /** `change` puts a new config in force. A device that was left alone is moved only if its verdict differs now. */
  reconsider(change: () => void): void {
    const { roster, wake } = this.parts;
    const destinations = (entry: Entry): string => {
      this.planner.plan(entry);
      return JSON.stringify(allowedVms(entry.verdict));
    };
    const before = new Map(roster.all().map((entry) => [entry, destinations(entry)]));
    change();
    for (const [entry, earlier] of before) {
      entry.tolerated = this.isTolerable(entry);
      if (destinations(entry) !== earlier) roster.intend(entry, { managed: true });
      clearSetback(entry);
      void wake(entry);
    }
  }

  private isTolerable({ device }: Entry): boolean {
    const { config, host, leases } = this.parts;
    const { enable, deauthorizeUnmatched } = config().usbAuthorization;
    if (device.kind !== "usb" || !enable || deauthorizeUnmatched) return false;
    return !leases.of(device.id) && host.usbGuard.isAuthorized(device);
  }

  private recognize(device: Device): void {
    const { choices, answers, log } = this.parts;
    try {
      choices.notice(device);
      if (device.kind === "usb") answers.markSeen(device);
    } catch (error) {
      log.warn(messageOf(error));
    }
  }
}
