// Replies as people read them.
import type { LoanStatus, Payload, Protection } from "../../api/protocol/messages.ts";
import { hex } from "../../common/text.ts";
import { CONFIG_REFUSED } from "../../console/wording.ts";
import { usbClassName } from "../../model/usb-classes.ts";
import type { PeerView } from "../../model/usb-stream.ts";
import { table } from "../output.ts";

const NAME_WIDTH = 40;

export function statusReport(status: Payload<"status">, all: boolean): string[] {
  const { devices, loans = [], vms, prompts, protection, config_problem } = status;
  // A machine has dozens of bridges, buttons and disks that nobody asked about.
  const shown = devices.filter((device) => all || device.kind === "usb" || device.state !== "host" || device.rule);
  const deviceRows = shown.map(({ kind, sys_name, ids, name, state, vm, reason }) => {
    return [kind, sys_name, ids ?? "-", shortened(name), state, vm ?? "-", reason];
  });
  for (const { kind, vid, pid, name, state, reason } of loans.filter((loan) => loan.state === "missing")) {
    deviceRows.push([kind, "-", vid ? `${vid}:${pid}` : "-", shortened(name), state, "-", reason]);
  }
  const hidden = devices.length - shown.length;
  const vmRows = vms.map(({ name, type, state, reason }) => [name, type, state, reason]);
  return [
    ...tableOr("No devices.", ["KIND", "DEVICE", "ID", "NAME", "STATE", "VM", "REASON"], deviceRows),
    ...(hidden > 0 ? [`${hidden} more with the host; add --all to show them.`] : []),
    "",
    ...tableOr("No VMs.", ["VM", "TYPE", "STATE", "REASON"], vmRows),
    ...vms.flatMap(({ warnings }) => warnings.map((warning) => `Warning: ${warning}`)),
    ...loans.flatMap((loan) => (loan.state === "orphaned" ? `Warning: ${loanLine(loan)}` : [])),
    ...(status.peers ? ["", ...peersReport(status.peers)] : []),
    "",
    protectionLine(protection),
    ...screenLines(protection),
    ...prompts.map(({ usb_device: { sys_name }, risk, expires_in }) => {
      return `${sys_name} (${risk.level} risk) waits ${expires_in} s more for: vhotplugcli usb allow|block ${sys_name}`;
    }),
    ...(config_problem ? ["", `Warning: ${CONFIG_REFUSED}:`, ...config_problem.split("\n")] : []),
  ];
}

function loanLine({ id, name, state, reason }: LoanStatus): string {
  return `${name} (answer ${id}) is ${state}: ${reason}`;
}

export function problemsIn({ devices, loans = [], vms, peers = [] }: Payload<"status">): string[] {
  // The VMs of a lost peer show as down, but probably still run.
  const mayRun = [
    ...vms.flatMap(({ name, state }) => (state === "running" || state === "unresponsive" ? name : [])),
    ...peers.flatMap((peer) => (peer.direction === "to" && peer.problem !== null ? peer.vms : [])),
  ];
  const isKeptOut = (loan: LoanStatus): boolean =>
    mayRun.some((name) => name === loan.vm) &&
    !devices.some(({ id, state }) => loan.devices.includes(id) && ["attaching", "failed"].includes(state));
  return [
    ...loans.filter((loan) => (loan.state === "waiting" ? isKeptOut(loan) : loan.state !== "attached")).map(loanLine),
    ...devices.flatMap((one) => (one.state === "failed" ? `${one.name} at ${one.sys_name} failed: ${one.reason}` : [])),
  ];
}

export function peersReport(peers: readonly PeerView[]): string[] {
  const rows = peers.map(({ name, direction, vms, storage, problem }) => {
    const role = direction === "from" ? "has devices" : storage ? "has VMs, gets storage" : "has VMs";
    return [name, role, vms.join(","), problem === null ? "connected" : `not connected: ${problem}`];
  });
  const streams = peers.flatMap(({ name, direction, devices }) =>
    devices.map(({ label, vm }) =>
      direction === "to" ? `${vm} on ${name} has ${label}` : `${vm} has ${label} on ${name}`,
    ),
  );
  return [...tableOr("No peers.", ["PEER", "ROLE", "VMS", "STATE"], rows), ...streams];
}

/** One long name would push every reason off the screen. */
function shortened(name: string): string {
  return name.length > NAME_WIDTH ? `${name.slice(0, NAME_WIDTH - 3)}...` : name;
}

function tableOr(empty: string, header: string[], rows: string[][]): string[] {
  return rows.length > 0 ? table([header, ...rows]) : [empty];
}

export function protectionLine({ enabled, paused_for, problem }: Protection): string {
  if (problem) return `USB protection has failed: ${problem}`;
  if (!enabled) return "USB protection is off.";
  return paused_for > 0 ? `USB protection is paused for ${paused_for} s.` : "USB protection is on.";
}

function screenLines({ screen }: Protection): string[] {
  if (!screen) return [];
  if (screen.state === "unlocked") return ["New USB devices will be held back while the screen is locked."];
  return [`New USB devices are held back: ${screen.reason}.`];
}

export function inspection({ device, usb_device: usb, risk }: Payload<"usb_inspect">): string[] {
  const triple = (code: number, ...rest: number[]): string =>
    `${[code, ...rest].map((part) => hex(part, 2)).join(":")} ${usbClassName(code) ?? ""}`;
  const several = (title: string, values: string[]): string[][] =>
    values.map((value, index) => [index === 0 ? title : "", value]);
  const interfaces = usb.interface_list.map((entry) => triple(entry.class, entry.subclass, entry.protocol));
  const rows = [
    ["State", `${device.state}${device.vm ? ` (${device.vm})` : ""}`],
    ["Reason", device.reason],
    ["Rule", device.rule],
    ["Tag", device.tag],
    ["Allowed VMs", device.allowed_vms.join(", ")],
    ["Manufacturer", usb.manufacturer],
    ["Product", usb.product],
    ["Serial", usb.serial],
    ["Path", usb.sys_name],
    ["Socket", usb.socket],
    ["Node", usb.device_node],
    ["Speed", `${usb.speed} Mbit/s`],
    ["Removable", usb.removable],
    ["Connect type", usb.connect_type],
    ["Hash", usb.hash],
    ["Parent hash", usb.parent_hash],
    ["Class", triple(usb.device_class, usb.device_subclass, usb.device_protocol)],
    ...several("Interfaces", interfaces),
    ...several("Risk", [risk.level, ...risk.reasons]),
  ].filter((row): row is string[] => Boolean(row[1]));
  return [`${device.ids} ${device.name}`, ...table(rows).map((line) => `  ${line}`)];
}

export function historyReport({ entries }: Payload<"history">): string[] {
  const rows = entries.map(({ time, event, device, vm, by, detail }) => {
    const subject = device ? [device.sys_name, shortened(device.name)] : ["-", "-"];
    return [localTime(new Date(time)), ...subject, event, vm ?? "-", by ? `${by}: ${detail}` : detail];
  });
  return tableOr("Nothing has happened.", ["TIME", "DEVICE", "NAME", "EVENT", "VM", "DETAIL"], rows);
}

function localTime(date: Date): string {
  const shifted = new Date(date.getTime() - date.getTimezoneOffset() * 60_000);
  return shifted.toJSON()?.slice(0, 19).replace("T", " ") ?? "-";
}

export function answersReport({ answers }: Payload<"answers_list">): string[] {
  const rows = answers.map((answer) => {
    const { id, verdict, loan, scope, covers, name, vm, added, last_seen } = answer;
    const days = [added, last_seen].map((time) => time.slice(0, 10));
    return [id, loan ? "lend" : verdict, scope, covers, name, vm ?? "-", ...days];
  });
  const header = ["ID", "VERDICT", "SCOPE", "COVERS", "NAME", "VM", "ADDED", "LAST SEEN"];
  return rows.length > 0 ? table([header, ...rows]) : [];
}

/** Scripts parse the Python tool's output, in which values are spelled as Python spells them. */
export function pythonStr(value: unknown): string {
  return typeof value === "string" ? value : pythonRepr(value);
}

export function pythonRepr(value: unknown): string {
  if (value === null || value === undefined) return "None";
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value === "string") return quoted(value);
  if (Array.isArray(value)) return `[${value.map(pythonRepr).join(", ")}]`;
  if (typeof value !== "object") return String(value);
  const items = Object.entries(value).map(([key, item]) => `${quoted(key)}: ${pythonRepr(item)}`);
  return `{${items.join(", ")}}`;
}

function quoted(text: string): string {
  const quote = text.includes("'") && !text.includes('"') ? '"' : "'";
  return quote + text.replaceAll("\\", "\\\\").replaceAll(quote, `\\${quote}`) + quote;
}
