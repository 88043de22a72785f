import type { Access } from "../api/access/client.ts";
import type { Subscriber } from "../api/events.ts";
import type { ApiEvent, DeviceStatus } from "../api/protocol/messages.ts";
import { type Activity, MAX_ACTIVITY } from "./handshake.ts";
import { DEVICE_WORDING, isUnmanaged, type Tone, VM_WORDING } from "./wording.ts";

/** `about` identifies the device or VM, so that a retry with the same result is not listed twice. */
type Change = Omit<Activity, "number" | "at"> & { about: string };

function change(about: string, subject: string, tone: Tone, happened: string | undefined, detail = ""): Change | null {
  return happened ? { about, subject, tone, happened, detail } : null;
}

function deviceChange({ id, name, state, vm, reason }: DeviceStatus): Change | null {
  const [tone, , happened] = DEVICE_WORDING[state];
  return state === "attached"
    ? change(id, name, tone, `${happened} to ${vm}`)
    : change(id, name, tone, happened, reason);
}

/** Listens to the API from the daemon's start, so that a page opened later can show what led up to now. */
export class ActivityLog implements Subscriber {
  private readonly recent: (Activity & Change)[] = [];
  private count = 0;
  private paused = false;

  constructor(private readonly onEntry: (entry: Activity) => void) {}

  access(): Access {
    return { permissions: ["listen", "status"] };
  }

  /** Oldest first. */
  entries(): Activity[] {
    return [...this.recent];
  }

  send(event: ApiEvent): void {
    const latest = this.changeIn(event);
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
        return change(event.device.id, event.device.name, "plain", "was unplugged");
      case "vm_state": {
        const [tone, , happened] = VM_WORDING[event.vm.state];
        return change(`VM ${event.vm.name}`, event.vm.name, tone, happened);
      }
      case "settings_changed":
        return this.pauseChange(event.protection.paused_for > 0);
      default:
        return null;
    }
  }

  private pauseChange(paused: boolean): Change | null {
    if (paused === this.paused) return null;
    this.paused = paused;
    return change("protection", "Protection", paused ? "caution" : "good", paused ? "was paused" : "is on again");
  }
}
