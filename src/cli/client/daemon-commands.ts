import type { OkReply } from "../../api/protocol/messages.ts";
import { Failure } from "../../common/failure.ts";
import { withTimeout } from "../../common/wait.ts";
import { note, printJson } from "../output.ts";
import { WHOLE_NUMBER } from "../parser/syntax.ts";
import { ask, noteWarnings, requestAndConfirm, show } from "./ask.ts";
import type { Command, Invocation } from "./command.ts";
import type { Connection } from "./connection.ts";
import { vmFlag } from "./device-commands.ts";
import { LIBVIRT_HOOK } from "./libvirt-hook.ts";
import { pythonRepr } from "./python-format.ts";
import { stayConnected, whileUnreachable } from "./reconnect.ts";
import { answersReport, protectionLine, statusReport } from "./reports.ts";

const SECONDS_PER: Record<string, number> = { m: 60, h: 3600 };

async function vmmArgs(invocation: Invocation): Promise<void> {
  const { vm, json, timeout, ...values } = invocation.values;
  if (!vm) throw new Error("You must specify --vm");
  const fields = {
    vm,
    qemu_bus_prefix: values["qemu-bus-prefix"],
    qemu_bus_start_index: Number(values["qemu-bus-start-index"] ?? 0),
    require_pci: Boolean(values["require-pci"]),
  };
  const reply = await retryWhileUnreachable(() => ask(invocation, "vmm_args", fields), Number(timeout ?? Infinity));
  if (json) return printJson(reply);
  noteWarnings(reply);
  process.stdout.write(reply.vmm_args.join(" "));
}

function retryWhileUnreachable(
  attempt: () => Promise<OkReply<"vmm_args">>,
  seconds: number,
): Promise<OkReply<"vmm_args">> {
  if (seconds === 0) return attempt();
  if (seconds === Infinity) return whileUnreachable(attempt);
  const late = (): Failure => new Failure("timeout", `the daemon did not answer within ${seconds} s`);
  return withTimeout(whileUnreachable(attempt), seconds * 1000, late);
}

/** Scripts parse these lines, so fields that were added to the events are left to `--json`. */
function withoutAdditions(event: object): object {
  const withoutId = ({ id: _id, ...device }: { id?: string }): object => device;
  const kept = Object.entries(event).filter(([key]) => key !== "time" && key !== "name");
  return Object.fromEntries(kept.map(([key, value]) => [key, key.endsWith("_device") ? withoutId(value) : value]));
}

async function listen({ connect, values }: Invocation): Promise<void> {
  const subscribe = async (connection: Connection): Promise<void> => {
    connection.onEvent((event) => (values.json ? printJson(event) : note("INFO", pythonRepr(withoutAdditions(event)))));
    await connection.request("enable_notifications", { all: Boolean(values.all) });
    note("INFO", "Listening for notifications");
  };
  const interruption = new AbortController();
  process.once("SIGINT", () => interruption.abort());
  await stayConnected(connect, subscribe, interruption.signal);
  note("INFO", "Exiting");
}

function pause(invocation: Invocation): Promise<void> {
  const duration = invocation.values.operand as string;
  const seconds = duration === "off" ? 0 : Number.parseInt(duration, 10) * (SECONDS_PER[duration.slice(-1)] ?? 1);
  return show(invocation, "pause_protection", { seconds }, ({ protection }) => [protectionLine(protection)]);
}

function reload(invocation: Invocation): Promise<void> {
  return requestAndConfirm(invocation, "reload", {}, "reloaded");
}

export const STATUS: Command = {
  name: "status",
  summary: "Show where each device is and why, and which VMs are running",
  flags: [{ name: "all", summary: "Also show the PCI, input and block devices that stay with the host" }],
  goal: "get the status",
  run: (call) => show(call, "status", {}, (reply) => statusReport(reply, Boolean(call.values.all))),
};

export const DAEMON_COMMANDS: Command[] = [
  {
    name: "vmm",
    summary: "Commands for the scripts and hooks that start a VM",
    commands: [
      {
        name: "args",
        summary: "Print the hypervisor arguments that give a VM its devices when it starts",
        flags: [
          vmFlag("The VM that is about to start"),
          {
            name: "qemu-bus-prefix",
            summary: "Put each PCI device on a QEMU root port of its own: PREFIX0, PREFIX1 and so on",
            value: { name: "PREFIX" },
          },
          {
            name: "qemu-bus-start-index",
            summary: "The number of the first root port (default: 0)",
            value: WHOLE_NUMBER,
          },
          {
            name: "timeout",
            summary: "How long to wait for the daemon; 0 tries once (default: no limit)",
            value: { name: "SECONDS", form: [/^\d{1,6}(\.\d+)?$/, "a number of seconds below a million"] },
          },
          { name: "require-pci", summary: "Fail if the rules give this VM no PCI device" },
        ],
        goal: "get VMM args for PCI devices",
        run: vmmArgs,
      },
      LIBVIRT_HOOK,
    ],
  },
  {
    name: "listen",
    summary: "Show events as they happen",
    flags: [{ name: "all", summary: "Also show changes of state, and the events of input and block devices" }],
    goal: "enable notifications",
    run: listen,
  },
  { name: "reload", summary: "Make the daemon read its config again", goal: "reload", run: reload },
  {
    name: "prompt",
    summary: "Ask in this terminal whether to allow each unknown USB device",
    goal: "listen for prompts",
    run: async ({ connect }) => (await import("./prompt.ts")).runPrompt(connect),
  },
  {
    name: "agent",
    summary: "Ask in a desktop notification whether to allow each unknown USB device",
    goal: "run the agent",
    run: async ({ connect }) => (await import("./agent.ts")).runAgent(connect),
  },
  {
    name: "answers",
    summary: "List or delete the USB devices that are always allowed, blocked or lent",
    commands: [
      {
        name: "list",
        summary: "List the remembered answers",
        goal: "list the answers",
        run: (call) => show(call, "answers_list", {}, answersReport),
      },
      {
        name: "delete",
        summary: "Forget an answer",
        operand: { name: "ID", summary: "The answer's id, from `answers list`", required: true, source: "answer" },
        goal: "delete the answer",
        run: (call) => requestAndConfirm(call, "answers_delete", { answer: call.values.operand as string }, "deleted"),
      },
    ],
  },
  {
    name: "pause",
    summary: "Allow unknown USB devices without asking, for a limited time",
    operand: {
      name: "DURATION",
      summary: "Such as 90s, 5m or 1h, up to a day; off ends the pause",
      required: true,
      form: [/^(\d+[smh]?|off)$/, "like 90s, 5m, 1h or off"],
    },
    goal: "pause protection",
    run: pause,
  },
  {
    name: "console",
    summary: "Start the web console if need be, and print its link",
    flags: [{ name: "revoke", summary: "End every link and open page instead" }],
    goal: "use the console",
    run: (call) =>
      call.values.revoke
        ? requestAndConfirm(call, "console_revoke", {}, "revoked every link")
        : show(call, "console_link", {}, ({ link }) => [link]),
  },
];
