import type { BrokerEvent, Control, DeviceView } from "../broker/control.ts";
import type { Device } from "../model/device.ts";
import { type Access, hasAny, MAY_ANSWER_PROMPTS } from "./access/client.ts";
import { seenBy, withoutDetails } from "./access/own-devices.ts";
import { entrySeenBy } from "./history.ts";
import type { ApiEvent, Fields, HistoryEntry, TimedEvent } from "./protocol/messages.ts";
import { deviceStatus, identified, loanStatus, protectionOf, wirePrompt } from "./protocol/wire.ts";

export interface Subscriber {
  access(): Access;
  send(event: TimedEvent): void;
}

type Wishes = Fields<"enable_notifications">;

/** Tells each subscriber as much of the broker's events as it asked for and may know. */
export class EventHub {
  readonly close: () => void;
  private readonly subscribers = new Map<Subscriber, Wishes>();
  /** Who may hear of an unplug depends on the device's verdict, which the broker has forgotten by then. */
  private readonly lastViews = new Map<string, DeviceView>();

  constructor(private readonly control: Control) {
    for (const view of control.devices()) this.lastViews.set(view.device.id, view);
    this.close = control.subscribe((event) => this.publish(event));
  }

  add(subscriber: Subscriber, wishes: Wishes): void {
    const pending = this.subscribers.has(subscriber) ? [] : this.control.prompts();
    this.subscribers.set(subscriber, wishes);
    for (const prompt of pending) this.sendTo(subscriber, wishes, { type: "prompt", prompt });
  }

  remove(subscriber: Subscriber): void {
    this.subscribers.delete(subscriber);
  }

  publish(event: BrokerEvent): void {
    if (event.type === "device_state") this.lastViews.set(event.view.device.id, event.view);
    for (const [subscriber, wishes] of this.subscribers) this.sendTo(subscriber, wishes, event);
    if (event.type === "disconnected") this.lastViews.delete(event.device.id);
  }

  publishEntry(entry: HistoryEntry): void {
    for (const [subscriber, { history }] of this.subscribers) {
      const access = history ? subscriber.access() : null;
      if (!access?.permissions.includes("status") || access.onlyVm !== undefined) continue;
      subscriber.send({ event: "history_entry", entry: entrySeenBy(access, entry), time: entry.time });
    }
  }

  private sendTo(subscriber: Subscriber, { all }: Wishes, event: BrokerEvent): void {
    const access = subscriber.access();
    const { permissions, onlyVm } = access;
    const listens = permissions.includes("listen");
    const messages = [
      listens && this.classicEvent(event, access),
      hasAny(access, MAY_ANSWER_PROMPTS) && onlyVm === undefined && this.promptEvent(event, Boolean(all)),
      listens && permissions.includes("status") && all && this.stateEvent(event, access),
    ];
    for (const message of messages) if (message) subscriber.send({ ...message, time: new Date().toISOString() });
  }

  private viewOf({ id }: Device, access: Access): DeviceView | null {
    const view = this.control.device(id) ?? this.lastViews.get(id);
    return view ? seenBy(access, view) : null;
  }

  private classicEvent(event: BrokerEvent, access: Access): ApiEvent | null {
    if (event.type === "attached" || event.type === "detached") {
      return isClassic(event.device) ? moveEvent(event.type, event.device, event.vm, access) : null;
    }
    if ((event.type === "connected" || event.type === "disconnected") && event.device.kind === "pci") {
      // Only for cards that a rule gives to a VM, as in ghaf-device-manager.
      if (this.viewOf(event.device, access)?.verdict.to !== "vm") return null;
      return { event: `pci_${event.type}`, pci_device: identified<"pci">(event.device) };
    }
    if (!("device" in event) || event.device.kind !== "usb" || event.type === "attach_failed") return null;
    if (access.onlyVm !== undefined && !this.viewOf(event.device, access)) return null;
    const usb_device = identified<"usb">(event.device);
    if (event.type === "select_vm") {
      return { event: "usb_select_vm", usb_device, allowed_vms: event.vms.filter((vm) => isOwn(vm, access)) };
    }
    return { event: event.type === "connected" ? "usb_connected" : "usb_disconnected", usb_device };
  }

  private promptEvent(event: BrokerEvent, all: boolean): ApiEvent | null {
    if (event.type === "prompt") return { event: "usb_request", ...wirePrompt(event.prompt, this.control) };
    if (event.type !== "prompt_closed" || !all) return null;
    const { nonce, device } = event.prompt;
    return { event: "usb_request_closed", nonce, usb_device: identified<"usb">(device), outcome: event.outcome };
  }

  private stateEvent(event: BrokerEvent, access: Access): ApiEvent | null {
    switch (event.type) {
      case "attached":
      case "detached":
        return isClassic(event.device) ? null : moveEvent(event.type, event.device, event.vm, access);
      case "device_state": {
        const view = seenBy(access, event.view);
        return view && { event: "device_state", device: deviceStatus(view) };
      }
      case "disconnected": {
        const view = this.viewOf(event.device, access);
        const gone = { state: "gone", reason: "it was unplugged", vm: null } as const;
        return view && { event: "device_gone", device: { ...deviceStatus(view), ...gone } };
      }
      case "attach_failed": {
        const view = isOwn(event.vm, access) ? this.viewOf(event.device, access) : null;
        const { code, message } = access.onlyVm === undefined ? event.failure : withoutDetails(event.failure);
        return view && { event: "attach_failed", device: deviceStatus(view), vm: event.vm, code, error: message };
      }
      case "vm_state":
        return isOwn(event.view.name, access) ? { event: "vm_state", vm: event.view } : null;
      case "loan_state":
        return access.onlyVm === undefined ? { event: "loan_state", loan: loanStatus(event.view) } : null;
      case "settings":
        return { event: "settings_changed", protection: protectionOf(this.control) };
      default:
        return null;
    }
  }
}

function isClassic({ kind }: Device): boolean {
  return kind === "usb" || kind === "pci";
}

function isOwn(vm: string, { onlyVm }: Access): boolean {
  return onlyVm === undefined || vm === onlyVm;
}

function moveEvent(move: "attached" | "detached", device: Device, vm: string, access: Access): ApiEvent | null {
  const event = { event: `${device.kind}_${move}`, [`${device.kind}_device`]: identified(device), vm };
  return isOwn(vm, access) ? (event as ApiEvent) : null;
}
