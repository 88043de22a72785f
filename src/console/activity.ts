import type { ApiEvent, DeviceStatus, Reply } from "../api/protocol/messages.ts";
import type { ApiServer } from "../api/server.ts";
import type { DeviceState, VmView } from "../broker/control.ts";
import { type Activity, MAX_ACTIVITY } from "./handshake.ts";
import { isUnmanaged } from "./wording.ts";

type Wording = [tone: Activity["tone"], happened: string];
/** `about` identifies the device or VM, so that a retry with the same result is not listed twice. */
type Change = Omit<Activity, "number" | "at"> & { about: string };

const DEVICE_WORDING: Partial<Record<DeviceState, Wording>> = {
  host: ["plain", "is with the host"],
  blocked: ["bad", "was blocked"],
  asking: ["caution", "asked for an answer"],
  choosing: ["caution", "needs a VM to be chosen"],
  waiting: ["plain", "is waiting for its VM"],
  detached: ["plain", "was detached"],
  suspended: ["plain", "was suspended"],
  isolated: ["plain", "was isolated"],
  failed: ["bad", "failed"],
};

const VM_WORDING: Partial<Record<VmView["state"], Wording>> = {
  running: ["good", "is running"],
  down: ["plain", "is not running"],
  unresponsive: ["bad", "is not responding"],
};

function change(about: string, subject: string, wording: Wording | undefined, detail = ""): Change | null {
  return wording ? { about, subject, tone: wording[0], happened: wording[1], detail } : null;
}

function deviceChange({ id, name, state, vm, reason }: DeviceStatus): Change | null {
  if (state === "attached") return change(id, name, ["good", `was attached to ${vm}`]);
  return change(id, name, DEVICE_WORDING[state], reason);
}

/** Listens to the API from the daemon's start, so that a page opened later can show what led up to now. */
export class ActivityLog {
  private readonly recent: (Activity & Change)[] = [];
  private count = 0;
  private paused = false;
  readonly close: () => void;

  constructor(
    api: ApiServer,
    private readonly onEntry: (entry: Activity) => void,
  ) {
    const session = api.openSession({
      name: "the console's activity list",
      access: () => ({ permissions: ["listen", "status"] }),
      send: (line) => this.receive(JSON.parse(line) as ApiEvent | Reply),
      backlog: () => 0,
      drop: () => {},
    });
    void session.receive(JSON.stringify({ action: "enable_notifications", all: true }));
    this.close = () => session.close();
  }

  /** Oldest first. */
  entries(): Activity[] {
    return [...this.recent];
  }

  private receive(message: ApiEvent | Reply): void {
    const latest = "event" in message ? this.changeIn(message) : null;
    if (latest === null) return;
    const before = this.recent.findLast(({ about }) => about === latest.about);
    if (before?.happened === latest.happened && before.detail === latest.detail) return;
    const entry = { ...latest, number: ++this.count, at: Date.now() };
    if (this.recent.push(entry) > MAX_ACTIVITY) this.recent.shift();
    this.onEntry(entry);
  }

  private changeIn(event: ApiEvent): Change | null {
    switch (event.event) {
      case "device_state":
        return isUnmanaged(event.device) ? null : deviceChange(event.device);
      case "device_gone":
        return change(event.device.id, event.device.name, ["plain", "was unplugged"]);
      case "vm_state":
        return change(`VM ${event.vm.name}`, event.vm.name, VM_WORDING[event.vm.state]);
      case "settings_changed":
        return this.pauseChange(event.protection.paused_for > 0);
      default:
        return null;
    }
  }

  private pauseChange(paused: boolean): Change | null {
    if (paused === this.paused) return null;
    this.paused = paused;
    return change("protection", "Protection", paused ? ["caution", "was paused"] : ["good", "is on again"]);
  }
}
