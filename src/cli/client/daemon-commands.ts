import { note, print, printJson } from "../output.ts";
import { type Command, type Values, WHOLE_NUMBER } from "../parser/syntax.ts";
import { ask, confirm, show } from "./ask.ts";
import { type Connection, stayConnected } from "./connection.ts";
import { answersReport, historyReport, problemsIn, protectionLine, pythonRepr, statusReport } from "./reports.ts";

const NEEDS_ATTENTION = 3;
const SECONDS_PER: Record<string, number> = { m: 60, h: 3600 };

/** Scripts parse these lines, so fields that were added to the events are left to `--json`. */
function withoutAdditions(event: object): object {
  const withoutId = ({ id: _id, socket: _socket, ...device }: Record<string, unknown>): object => device;
  const kept = Object.entries(event).filter(([key]) => key !== "time" && key !== "name");
  return Object.fromEntries(kept.map(([key, value]) => [key, key.endsWith("_device") ? withoutId(value) : value]));
}

async function listen(values: Values): Promise<void> {
  const subscribe = async (connection: Connection): Promise<void> => {
    connection.onEvent = values.json ? printJson : (event) => note("INFO", pythonRepr(withoutAdditions(event)));
    await connection.request("enable_notifications", { all: Boolean(values.all) });
    note("INFO", "Listening for notifications");
  };
  const interruption = new AbortController();
  process.once("SIGINT", () => interruption.abort());
  await stayConnected(values, subscribe, interruption.signal);
  note("INFO", "Exiting");
}

function pause(values: Values): Promise<void> {
  const duration = values.operand as string;
  const seconds = duration === "off" ? 0 : Number.parseInt(duration, 10) * (SECONDS_PER[duration.slice(-1)] ?? 1);
  return show(values, "pause_protection", { seconds }, ({ protection }) => [protectionLine(protection)]);
}

/** Silent when all is well, since cron mails any output. */
async function check(values: Values): Promise<number> {
  const reply = await ask(values, "status", {});
  const problems = problemsIn(reply);
  if (values.json) printJson(reply);
  else print(...problems);
  return problems.length > 0 ? NEEDS_ATTENTION : 0;
}

export const STATUS: Command = {
  name: "status",
  summary: "Show where each device is and why, and which VMs are running",
  flags: [
    { name: "all", summary: "Also show the PCI, input and block devices that stay with the host" },
    {
      name: "check",
      summary: "Show only failed devices and unmet loans. Exit with 3 if there are any",
    },
  ],
  goal: "get the status",
  run: (values) =>
    values.check ? check(values) : show(values, "status", {}, (reply) => statusReport(reply, Boolean(values.all))),
};

export const DAEMON_COMMANDS: Command[] = [
  {
    name: "history",
    summary: "Show plugs, moves, failures and requests, with their times",
    operand: { name: "DEVICE", summary: "Only this device, which may be gone", source: "usb" },
    flags: [{ name: "limit", summary: "How many of the latest entries (default: 100)", value: WHOLE_NUMBER }],
    goal: "get the history",
    run: (values) =>
      show(values, "history", { device: values.operand, limit: values.limit ? +values.limit : null }, historyReport),
  },
  {
    name: "listen",
    summary: "Show events as they happen",
    flags: [{ name: "all", summary: "Also show changes of state, and the events of input and block devices" }],
    goal: "enable notifications",
    run: listen,
  },
  {
    name: "reload",
    summary: "Make the daemon read its config again",
    goal: "reload",
    run: (values) => confirm(values, "reload", {}, "reloaded"),
  },
  {
    name: "prompt",
    summary: "Ask in this terminal whether to allow each unknown USB device",
    goal: "listen for prompts",
    run: async (values) => (await import("./answering/terminal.ts")).runPrompt(values),
  },
  {
    name: "agent",
    summary: "Ask in a desktop notification whether to allow each unknown USB device",
    goal: "run the agent",
    run: async (values) => (await import("./answering/desktop.ts")).runAgent(values),
  },
  {
    name: "answers",
    summary: "List or delete the devices that are always allowed, blocked or lent",
    commands: [
      {
        name: "list",
        summary: "List the remembered answers",
        goal: "list the answers",
        run: (values) => show(values, "answers_list", {}, answersReport),
      },
      {
        name: "delete",
        summary: "Forget an answer",
        operand: { name: "ID", summary: "The answer's id, from `answers list`", required: true, source: "answer" },
        goal: "delete the answer",
        run: (values) => confirm(values, "answers_delete", { answer: values.operand as string }, "deleted"),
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
    run: (values) =>
      values.revoke
        ? confirm(values, "console_revoke", {}, "revoked every link")
        : show(values, "console_link", {}, ({ link }) => [link]),
  },
];
