import type {
  ApiEvent,
  DeviceStatus,
  HistoryEntry,
  LoanStatus,
  Protection,
  WireAnswer,
  WirePrompt,
} from "../../../api/protocol/messages.ts";
import type { VmView } from "../../../broker/control.ts";
import type { PeerView } from "../../../model/usb-stream.ts";

export const MAX_ACTIVITY = 100;

/** Times are on this browser's clock. */
export type TimedPrompt = WirePrompt & { endsAt: number };

export interface Model {
  link: "connecting" | "online" | "offline" | "silent" | "crowded" | "no token" | "bad token";
  /** The daemon has been heard from, so the lists below are what it said last. */
  loaded: boolean;
  devices: DeviceStatus[];
  vms: VmView[];
  prompts: TimedPrompt[];
  answers: WireAnswer[];
  loans: LoanStatus[];
  peers: PeerView[];
  /** Newest first. */
  activity: HistoryEntry[];
  protection: { enabled: boolean; pausedUntil: number; problem?: string };
  configProblem?: string;
  /** How often the config, the answers or the pause have changed. */
  settingsChanges: number;
}

export const EMPTY: Model = {
  link: "connecting",
  loaded: false,
  devices: [],
  vms: [],
  prompts: [],
  answers: [],
  loans: [],
  peers: [],
  activity: [],
  protection: { enabled: false, pausedUntil: 0 },
  configProblem: undefined,
  settingsChanges: 0,
};

export function timed({ enabled, paused_for, problem }: Protection): Model["protection"] {
  return { enabled, problem, pausedUntil: paused_for > 0 ? Date.now() + paused_for * 1000 : 0 };
}

/** In its old place or else last, so that an update moves nothing else. */
function put<T>(list: readonly T[], item: T, key: keyof T): T[] {
  const index = list.findIndex((other) => other[key] === item[key]);
  return index < 0 ? [...list, item] : list.map((other, at) => (at === index ? item : other));
}

/** The parts of the model that an event changes. */
export function changesFrom(event: ApiEvent, model: Model): Partial<Model> {
  switch (event.event) {
    case "device_state":
      return { devices: put(model.devices, event.device, "id") };
    case "device_gone":
      return { devices: model.devices.filter(({ id }) => id !== event.device.id) };
    case "vm_state":
      return { vms: put(model.vms, event.vm, "name") };
    case "usb_request":
      return { prompts: put(model.prompts, { ...event, endsAt: Date.now() + event.expires_in * 1000 }, "nonce") };
    case "usb_request_closed":
      return { prompts: model.prompts.filter(({ nonce }) => nonce !== event.nonce) };
    case "loan_state":
      return { loans: put(model.loans, event.loan, "id") };
    case "history_entry":
      return { activity: [event.entry, ...model.activity].slice(0, MAX_ACTIVITY) };
    case "settings_changed":
      return { settingsChanges: model.settingsChanges + 1 };
    default:
      return {};
  }
}
