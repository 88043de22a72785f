import type { SessionSource } from "../api/client.ts";
import type { ApiEvent, DeviceStatus, Reply } from "../api/protocol.ts";
import type { DeviceState, VmView } from "../broker/control.ts";
import { type Activity, MAX_ACTIVITY } from "./handshake.ts";
import { isFixture } from "./wording.ts";

type Wording = [tone: Activity["tone"], happened: string];
/** `about` tells whose news it is, so that a retry that ends the same way is not told twice. */
type News = Omit<Activity, "number" | "at"> & { about: string };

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
  down: ["plain", "is down"],
  unresponsive: ["bad", "is not responding"],
};

function news(about: string, subject: string, wording: Wording | undefined, detail = ""): News | null {
  return wording ? { about, subject, tone: wording[0], happened: wording[1], detail } : null;
}

function deviceNews({ id, name, state, vm, reason }: DeviceStatus): News | null {
  if (state === "attached") return news(id, name, ["good", `was attached to ${vm}`]);
  return news(id, name, DEVICE_WORDING[state], reason);
}

/** Listens to the API from the daemon's start, so that a page opened later can show what led up to now. */
export class ActivityLog {
  private readonly told: (Activity & News)[] = [];
  private count = 0;
  private paused = false;
  readonly close: () => void;

  constructor(
    api: SessionSource,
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
    return [...this.told];
  }

  private receive(message: ApiEvent | Reply): void {
    const latest = "event" in message ? this.newsOf(message) : null;
    if (latest === null) return;
    const before = this.told.findLast(({ about }) => about === latest.about);
    if (before?.happened === latest.happened && before.detail === latest.detail) return;
    const entry = { ...latest, number: ++this.count, at: Date.now() };
    if (this.told.push(entry) > MAX_ACTIVITY) this.told.shift();
    this.onEntry(entry);
  }

  private newsOf(event: ApiEvent): News | null {
    switch (event.event) {
      case "device_state":
        return isFixture(event.device) ? null : deviceNews(event.device);
      case "device_gone":
        return news(event.device.id, event.device.name, ["plain", "was unplugged"]);
      case "vm_state":
        return news(`VM ${event.vm.name}`, event.vm.name, VM_WORDING[event.vm.state]);
      case "settings_changed":
        return this.pauseNews(event.protection.paused_for > 0);
      default:
        return null;
    }
  }

  private pauseNews(paused: boolean): News | null {
    if (paused === this.paused) return null;
    this.paused = paused;
    return news("protection", "Protection", paused ? ["caution", "was paused"] : ["good", "is on again"]);
  }
}
