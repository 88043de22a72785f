// The command line of `vhotplug`. A command's code is loaded only when it runs.
import { DEFAULT_USBIP_PORT } from "../../model/config.ts";
import { CommandLine, UsageError } from "../parser/command-line.ts";
import type { Command, Flag, Values } from "../parser/syntax.ts";

const ABOVE_ZERO: [RegExp, string] = [/^[1-9]\d{0,8}$/, "a whole number above 0"];
const CONFIG: Flag = {
  name: "config",
  short: "c",
  summary: "The config, in JSON or YAML (default: /etc/vhotplug/config.yaml, if it exists)",
  value: { name: "FILE" },
};
const CONFIG_OPERAND: Command["operand"] = { name: "FILE", summary: "The config, as with -c" };
const DEVICES: Flag = {
  name: "devices",
  summary: "Read the devices from a JSON list instead of this machine",
  value: { name: "FILE" },
};
const PID: Flag = {
  name: "pid",
  summary: "The daemon's process id; needed only if its config sets general.runtimeDir",
  value: { name: "PID", form: ABOVE_ZERO },
};
const JSON_ARRAY: Flag = { name: "json", summary: "Print a JSON array" };
const DEBUG: Flag = { name: "debug", short: "d", summary: "Log every step" };

const DAEMON_FLAGS: Flag[] = [
  CONFIG,
  {
    name: "attach-connected",
    short: "a",
    summary: "Also attach the devices that are already plugged in when the daemon starts",
  },
  { name: "no-attach-connected", summary: "Leave those devices where they are (the default)" },
  DEBUG,
  { name: "no-debug", summary: "Cancel an earlier --debug" },
  { name: "log-json", summary: "Log one JSON object per line" },
  { name: "version", short: "V", summary: "Print the version" },
  { name: "help", short: "h", summary: "Show help for a command" },
];

const COMMANDS: Command[] = [
  {
    name: "check",
    summary: "Check a config for errors, and for selectors that can never match",
    operand: CONFIG_OPERAND,
    flags: [CONFIG],
    run: async (values) => (await import("./check.ts")).check(withConfig(values)),
  },
  {
    name: "explain",
    summary: "Show where each connected device would go, and why each rule does or does not match",
    operand: CONFIG_OPERAND,
    flags: [CONFIG, DEVICES, JSON_ARRAY],
    run: async (values) => (await import("./explain.ts")).explain(withConfig(values)),
  },
  {
    name: "init",
    summary: "Print a starter config for the connected devices",
    flags: [
      DEVICES,
      { name: "authorize", summary: "Print a config that allows the connected USB devices and blocks all others" },
      {
        name: "gaming",
        summary: "Print a config that gives a libvirt domain its cards, the keyboard and the mouse while it runs",
        value: { name: "DOMAIN" },
      },
    ],
    run: async (values) => (await import("./getting-started.ts")).init(values),
  },
  {
    name: "import",
    summary: "Convert another program's config",
    commands: [
      {
        name: "usbguard",
        summary: "Print a config that does what a USBGuard policy does",
        operand: { name: "FILE", summary: "A rules file, a rules.d folder or usbguard-daemon.conf", required: true },
        run: async ({ operand = "" }) => (await import("../usbguard/import.ts")).importUsbguard(operand),
      },
    ],
  },
  {
    name: "doctor",
    summary: "Check this machine and each VM for problems, and say how to fix them",
    operand: CONFIG_OPERAND,
    flags: [CONFIG, JSON_ARRAY],
    run: async (values) => (await import("./doctor.ts")).doctor(withConfig(values)),
  },
  {
    name: "reload",
    summary: "Make the running daemon read its config again; fails if the config is refused",
    flags: [PID],
    run: async (values) => (await import("./tell-daemon.ts")).tellDaemon("reload", values),
  },
  {
    name: "release",
    summary:
      "Give every device back until the daemon restarts, unless a VM has writable storage or a returnToHost card",
    flags: [PID],
    run: async (values) => (await import("./tell-daemon.ts")).tellDaemon("release", values),
  },
  {
    name: "restore",
    summary: "Unblock USB devices, and put the kernel's USB authorization back as it was",
    flags: [{ ...CONFIG, summary: "The config; needed only if it sets general.runtimeDir" }],
    run: async (values) => (await import("./restore.ts")).restore(values),
  },
  {
    name: "guest",
    summary: "Run inside a VM, to receive the USB devices that the host sends by USB/IP",
    flags: [
      {
        name: "port",
        short: "p",
        summary: `The vsock port; it must match general.usbipPort on the host (default: ${DEFAULT_USBIP_PORT})`,
        value: { name: "PORT", form: ABOVE_ZERO },
      },
      DEBUG,
    ],
    run: async (values) => (await import("./guest.ts")).guest(values),
  },
  {
    name: "help",
    summary: "Show help for a command",
    operand: { name: "COMMAND", summary: "One of the other commands" },
    run: ({ operand }) => new CommandLine(VHOTPLUG).run(operand === undefined ? ["--help"] : [operand, "--help"]),
  },
];

export const VHOTPLUG: Command = {
  name: "vhotplug",
  summary:
    "Gives USB, PCI, input and block devices to virtual machines. Without a command, runs the daemon, which needs no config.",
  flags: DAEMON_FLAGS,
  commands: COMMANDS,
  otherProgram: {
    name: "vhotplugcli",
    commands: [
      "status",
      "usb",
      "pci",
      "evdev",
      "block",
      "switch",
      "vmm",
      "history",
      "peer",
      "listen",
      "prompt",
      "agent",
      "answers",
      "pause",
      "console",
      "completion",
    ],
  },
  run: async (values) => (await import("./daemon.ts")).daemon(values),
};

/** `-c` may come before the command or after it. */
function withConfig({ config, operand, ...others }: Values): Values {
  if (config !== undefined && operand !== undefined) throw new UsageError("name the config either with -c or as FILE");
  return { ...others, config: config ?? operand };
}
