// The metrics, in Prometheus's text format. Every label is one of our own words, or a VM's name from the config.
import { version } from "../../package.json";
import { type BrokerEvent, type Control, DEVICE_STATES, type VmView } from "../broker/control.ts";
import { FAILURE_CODES } from "../common/failure.ts";
import { listFolder } from "../linux/sysfs.ts";
import { DEVICE_KINDS } from "../model/device.ts";

const VM_STATES: readonly VmView["state"][] = ["unknown", "running", "down", "unresponsive"];
const PROMPT_OUTCOMES = ["answered", "timeout", "unplugged", "withdrawn"];

type Sample = [labels: Record<string, string>, value: number];

/** Has every series from the start, because Prometheus's `rate` misses the step from absent to 1. */
class Counter {
  private readonly counts: Map<string, number>;

  constructor(
    private readonly label: string,
    values: readonly string[],
  ) {
    this.counts = new Map(values.map((value) => [value, 0]));
  }

  add(value: string): void {
    this.counts.set(value, (this.counts.get(value) ?? 0) + 1);
  }

  samples(): Sample[] {
    return [...this.counts].map(([value, count]) => [{ [this.label]: value }, count]);
  }
}

export class Collector {
  readonly close: () => void;
  private readonly attaches = new Counter("kind", DEVICE_KINDS);
  private readonly detaches = new Counter("kind", DEVICE_KINDS);
  private readonly failures = new Counter("code", FAILURE_CODES);
  private readonly outcomes = new Counter("outcome", PROMPT_OUTCOMES);
  private prompts = 0;

  constructor(private readonly control: Control) {
    this.close = control.subscribe((event) => this.count(event));
  }

  text(isConfigRefused: boolean): string {
    const { control } = this;
    const { enabled, pausedUntil } = control.protection();
    const isAuthorizing = enabled && pausedUntil === null;
    return [
      family("vhotplug_build_info", "The daemon's version.", [[{ version }, 1]]),
      family("vhotplug_config_refused", "1 while the config file is refused.", Number(isConfigRefused)),
      family("vhotplug_devices", "Connected devices.", deviceSamples(control)),
      family("vhotplug_vm_state", "1 for the state that each VM is in.", vmSamples(control)),
      family("vhotplug_usb_protection", "1 while USB authorization is on and not paused.", Number(isAuthorizing)),
      family("vhotplug_prompts_pending", "Prompts that wait for an answer.", control.prompts().length),
      family("vhotplug_attaches_total", "Devices that went into a VM.", this.attaches.samples()),
      family("vhotplug_detaches_total", "Devices that left a VM.", this.detaches.samples()),
      family("vhotplug_attach_failures_total", "Failures to attach a device.", this.failures.samples()),
      family("vhotplug_prompts_total", "Prompts that were opened.", this.prompts),
      family("vhotplug_prompts_closed_total", "Prompts that ended.", this.outcomes.samples()),
      ...processFamilies(),
    ].join("");
  }

  private count(event: BrokerEvent): void {
    if (event.type === "attached") this.attaches.add(event.device.kind);
    else if (event.type === "detached") this.detaches.add(event.device.kind);
    else if (event.type === "attach_failed") this.failures.add(event.failure.code);
    else if (event.type === "prompt") this.prompts++;
    else if (event.type === "prompt_closed") this.outcomes.add(event.outcome);
  }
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
    .flatMap((vm) => VM_STATES.map((state): Sample => [{ vm: vm.name, state }, Number(vm.state === state)]));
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
