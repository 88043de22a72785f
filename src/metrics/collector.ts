// The metrics, in Prometheus's text format.
import { version } from "../../package.json";
import { type BrokerEvent, type Control, DEVICE_STATES, LOAN_STATES, type VmView } from "../broker/control.ts";
import { FAILURE_CODES } from "../common/failure.ts";
import { printable } from "../common/text.ts";
import { listFolder } from "../linux/sysfs.ts";
import { DEVICE_KINDS } from "../model/device.ts";

const VM_STATES: readonly VmView["state"][] = ["unknown", "running", "down", "unresponsive"];
const PROMPT_OUTCOMES = ["answered", "timeout", "unplugged", "withdrawn"];

type Sample = [labels: Record<string, string>, value: number];

/** It counts from the daemon's start, whether or not the metrics are served. */
export class Collector {
  /** By an event's type and label. */
  private readonly counts = new Map<string, number>();

  constructor(private readonly control: Control) {
    control.subscribe((event) => {
      const key = `${event.type} ${labelOf(event)}`;
      this.counts.set(key, (this.counts.get(key) ?? 0) + 1);
    });
  }

  text(isConfigRefused: boolean): string {
    const { control } = this;
    const { enabled, pausedUntil } = control.protection();
    const isAuthorizing = enabled && pausedUntil === null;
    const failures = this.counted("attach_failed", "code", FAILURE_CODES);
    const outcomes = this.counted("prompt_closed", "outcome", PROMPT_OUTCOMES);
    return [
      family("vhotplug_build_info", "The daemon's version.", [[{ version }, 1]]),
      family("vhotplug_config_refused", "1 while the config file is refused.", Number(isConfigRefused)),
      family("vhotplug_devices", "Connected devices.", deviceSamples(control)),
      family("vhotplug_vm_state", "1 for the state that each VM is in.", vmSamples(control)),
      family("vhotplug_loan_state", "1 for the state that each permanent loan is in.", loanSamples(control)),
      family("vhotplug_usb_protection", "1 while USB authorization is on and not paused.", Number(isAuthorizing)),
      family("vhotplug_prompts_pending", "Prompts that wait for an answer.", control.prompts().length),
      family("vhotplug_attaches_total", "Devices that went into a VM.", this.counted("attached", "kind", DEVICE_KINDS)),
      family("vhotplug_detaches_total", "Devices that left a VM.", this.counted("detached", "kind", DEVICE_KINDS)),
      family("vhotplug_attach_failures_total", "Failures to attach a device.", failures),
      family("vhotplug_prompts_total", "Prompts that were opened.", this.counts.get("prompt ") ?? 0),
      family("vhotplug_prompts_closed_total", "Prompts that ended.", outcomes),
      ...processFamilies(),
    ].join("");
  }

  /** Has every series from the start, because Prometheus's `rate` misses the step from absent to 1. */
  private counted(type: BrokerEvent["type"], label: string, values: readonly string[]): Sample[] {
    return values.map((value) => [{ [label]: value }, this.counts.get(`${type} ${value}`) ?? 0]);
  }
}

function labelOf(event: BrokerEvent): string {
  if (event.type === "attached" || event.type === "detached") return event.device.kind;
  if (event.type === "attach_failed") return event.failure.code;
  return event.type === "prompt_closed" ? event.outcome : "";
}

function deviceSamples(control: Control): Sample[] {
  const views = control.devices();
  return DEVICE_KINDS.flatMap((kind) =>
    DEVICE_STATES.map((state): Sample => {
      return [{ kind, state }, views.filter((view) => view.device.kind === kind && view.state === state).length];
    }),
  );
}

function vmSamples(control: Control): Sample[] {
  return control
    .vms()
    .flatMap((vm) =>
      VM_STATES.map((state): Sample => [{ vm: vm.name, type: vm.type, state }, Number(vm.state === state)]),
    );
}

function loanSamples(control: Control): Sample[] {
  return control.loans().flatMap(({ loan: { id, name, vm }, state: current }) => {
    const labels = { loan: id, device: printable(name), vm: vm ?? "" };
    return LOAN_STATES.map((state): Sample => [{ ...labels, state }, Number(state === current)]);
  });
}

function processFamilies(): string[] {
  const { user, system } = process.cpuUsage();
  const { rss, heapUsed } = process.memoryUsage();
  return [
    family("process_cpu_seconds_total", "User and system time.", (user + system) / 1e6),
    family("process_resident_memory_bytes", "Resident memory.", rss),
    // The listing has a descriptor of its own.
    family("process_open_fds", "Open file descriptors.", listFolder("/proc/self/fd").length - 1),
    family("process_start_time_seconds", "When the daemon started.", Math.round(performance.timeOrigin / 1000)),
    family("nodejs_heap_size_used_bytes", "JavaScript heap in use.", heapUsed),
  ];
}

function family(name: string, help: string, samples: Sample[] | number): string {
  const type = name.endsWith("_total") ? "counter" : "gauge";
  const lines =
    typeof samples === "number"
      ? [`${name} ${samples}`]
      : samples.map(([labels, value]) => `${name}{${Object.entries(labels).map(labelText).join(",")}} ${value}`);
  return `${[`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`, ...lines].join("\n")}\n`;
}

function labelText([name, value]: [string, string]): string {
  return `${name}="${value.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`;
}
