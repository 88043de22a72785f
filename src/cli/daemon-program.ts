import { Command, InvalidArgumentError } from "commander";
import { version } from "../../package.json";

const CONFIG_FLAG = "-c, --config <file>";
const CONFIG_HELP = "the config, in JSON or YAML";
const DEVICES_FLAG = "--devices <file>";
const DEVICES_HELP = "read the devices from a JSON list instead of this machine";

function parsePort(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new InvalidArgumentError("It must be a whole number above 0.");
}

/** The command line of `vhotplug`. A command's code is loaded only when it runs; `finish` gets its exit code. */
export function daemonProgram(finish: (exitCode: number) => void): Command {
  const program = new Command("vhotplug")
    .description(
      "Gives USB, PCI, input and block devices to virtual machines by rule. Without a command, runs the daemon.",
    )
    .usage("-c FILE [options] | COMMAND [options]")
    .version(version)
    .enablePositionalOptions()
    .showHelpAfterError("Run it with --help for the options.")
    .option(CONFIG_FLAG, CONFIG_HELP)
    .option("-a, --attach-connected", "also attach the devices that are connected at the start")
    .option("--no-attach-connected", "leave those devices where they are (the default)")
    .option("-d, --debug", "log every step")
    .option("--no-debug", "log only what changes (the default)")
    .option("--log-json", "log one JSON object per line")
    .helpCommand(true)
    .action(async (flags) => finish(await (await import("./commands/daemon.ts")).daemon(withConfig(flags))));

  /** `-c` may come before the command or after it. */
  const withConfig = <T extends { config?: string }>(flags: T): T & { config: string } => {
    const config: string | undefined = flags.config ?? program.opts().config;
    return config === undefined ? program.error("error: name the config with -c FILE") : { ...flags, config };
  };

  program
    .command("check")
    .description("report a config's errors, and selectors that match nothing or are shadowed")
    .option(CONFIG_FLAG, CONFIG_HELP)
    .action(async (flags) => finish(await (await import("./commands/check.ts")).check(withConfig(flags))));
  program
    .command("explain")
    .description("say where each connected device goes, by which rule, and why other rules miss it")
    .option(CONFIG_FLAG, CONFIG_HELP)
    .option(DEVICES_FLAG, DEVICES_HELP)
    .option("--json", "print a JSON array")
    .action(async (flags) => finish(await (await import("./commands/explain.ts")).explain(withConfig(flags))));
  program
    .command("init")
    .description("print a starter config for the connected devices")
    .option(DEVICES_FLAG, DEVICES_HELP)
    .action(async (flags) => finish(await (await import("./commands/init.ts")).init(flags)));
  program
    .command("doctor")
    .description("check this machine and each VM, and give the fix for each finding")
    .option(CONFIG_FLAG, CONFIG_HELP)
    .option("--json", "print a JSON array")
    .action(async (_, command) =>
      finish(await (await import("./commands/doctor.ts")).doctor(command.optsWithGlobals())),
    );
  program
    .command("restore")
    .description("put back the USB authorization defaults from before the daemon, and let blocked devices in")
    .option(CONFIG_FLAG, "the config, if it sets general.runtimeDir")
    .action(async (_, command) =>
      finish(await (await import("./commands/restore.ts")).restore(command.optsWithGlobals())),
    );
  program
    .command("guest")
    .description("inside a VM, import the USB devices that the host sends over vsock")
    .option("-p, --port <port>", "the vsock port, as in the host's general.usbipPort", parsePort)
    .option("-d, --debug", "log every step")
    .action(async (_, command) => finish(await (await import("./commands/guest.ts")).guest(command.optsWithGlobals())));
  // Set last, or the commands would inherit it.
  return program.allowExcessArguments().hook("preAction", (_, { args: [word] }) => {
    const names = program.commands.map((command) => command.name());
    if (word === undefined || names.includes(word)) return;
    program.error(`error: unknown command ${JSON.stringify(word)}; the commands are ${names.join(", ")}`);
  });
}
