// Reads the command lines of both programs as Python's argparse does. commander cannot do this job: it refuses the
// shortened flags that argparse accepts, cannot stop halfway for completion, and adds a quarter to a client's run time.
import { version } from "../../../package.json";
import { print } from "../output.ts";
import { type Command, type Flag, globalFlags, help, type Value, type Values } from "./syntax.ts";

export class UsageError extends Error {}

export class CommandLine {
  /** From the root down to the command that the words so far name. */
  readonly path: Command[];
  readonly values: Values = {};
  /** A flag whose value is the next word. */
  awaiting: Flag | null = null;
  private readonly rest: string[] = [];
  private flagsEnded = false;

  constructor(root: Command) {
    this.path = [root];
  }

  get command(): Command {
    return this.path.at(-1) as Command;
  }

  /** Does what a whole command line says, and resolves to the exit code. */
  async run(words: string[]): Promise<number> {
    for (const word of words) this.read(word);
    const { command, values } = this;
    if (values.help || values.version) {
      print(...(values.help ? help(this.path) : [version]));
      return 0;
    }
    this.finish();
    return (await command.run?.(values, this.rest)) ?? 0;
  }

  /** Throws `UsageError`, as `finish` does. */
  read(word: string): void {
    const isFlag = !this.flagsEnded && /^-[^\d]/.test(word);
    if (this.awaiting && isFlag) throw this.missingValue();
    if (this.awaiting) this.set(this.awaiting, word);
    else if (this.flagsEnded && this.command.wrapsCommand) this.rest.push(word);
    else if (!isFlag) this.readName(word);
    else if (word === "--") this.flagsEnded = true;
    else if (word.startsWith("--")) this.readLongFlag(word);
    else this.readShortFlags(word.slice(1));
  }

  finish(): void {
    const { commands, run, operand, wrapsCommand } = this.command;
    if (this.awaiting) throw this.missingValue();
    if (commands && !run) throw new UsageError(`a command is required: ${namesOf(commands)}`);
    if (operand?.required && this.values.operand === undefined) throw new UsageError(`${operand.name} is required`);
    if (wrapsCommand && !this.rest[0]) throw new UsageError("a command is required after --");
  }

  private missingValue(): UsageError {
    return new UsageError(`--${this.awaiting?.name} needs a value`);
  }

  private readName(word: string): void {
    const { commands, operand, otherProgram } = this.command;
    if (otherProgram?.commands.includes(word)) {
      throw new UsageError(`"${word}" is a command of the other program; run "${otherProgram.name} ${word}"`);
    }
    if (commands) {
      const command = commands.find(({ name }) => name === word);
      if (!command) throw new UsageError(`unknown command "${word}"; the commands are ${namesOf(commands)}`);
      this.path.push(command);
    } else if (operand && this.values.operand === undefined) {
      this.values.operand = checked(operand.name, operand, word);
    } else {
      throw new UsageError(`unexpected argument "${word}"`);
    }
  }

  private readLongFlag(word: string): void {
    const [name = "", ...rest] = word.slice(2).split("=");
    const flag = this.flagCalled(name);
    if (rest.length > 0 && !flag.value) throw new UsageError(`--${flag.name} takes no value`);
    if (rest.length === 0 && flag.value) this.awaiting = flag;
    else this.set(flag, flag.value ? rest.join("=") : "true");
  }

  /** A name may be cut short. The command's own flags come before the global ones. */
  private flagCalled(name: string): Flag {
    const sets = [this.command.flags ?? [], globalFlags(this.path)];
    const exact = sets.flat().find((flag) => flag.name === name);
    if (exact) return exact;
    const found = sets.map((flags) => flags.filter((flag) => flag.name.startsWith(name))).find((set) => set.length > 0);
    if (!found) throw new UsageError(`unknown option --${name}`);
    if (found.length > 1) throw new UsageError(`--${name} could be ${namesOf(found, "--")}`);
    return found[0] as Flag;
  }

  private readShortFlags(letters: string): void {
    const flag = [...(this.command.flags ?? []), ...globalFlags(this.path)].find(({ short }) => short === letters[0]);
    if (!flag) throw new UsageError(`unknown option -${letters[0]}`);
    const rest = letters.slice(1);
    if (!flag.value) this.set(flag, "true");
    else if (rest) this.set(flag, rest.replace(/^=/, ""));
    else this.awaiting = flag;
    if (!flag.value && rest) this.readShortFlags(rest);
  }

  private set({ name, value, conflicts }: Flag, text: string): void {
    const rival = conflicts ?? this.command.flags?.find((flag) => flag.conflicts === name)?.name;
    if (rival && this.values[rival]) throw new UsageError(`--${name} is not allowed with --${rival}`);
    if (name.startsWith("no-")) delete this.values[name.replace("no-", "")];
    this.values[name] = value ? checked(`--${name}`, value, text) : text;
    this.awaiting = null;
  }
}

function checked(what: string, { choices, form }: Value, text: string): string {
  if (choices && !choices.includes(text)) {
    throw new UsageError(`${what} must be one of ${choices.join(", ")}, not "${text}"`);
  }
  if (form && !form[0].test(text)) throw new UsageError(`${what} must be ${form[1]}, not "${text}"`);
  return text;
}

function namesOf(items: readonly { name: string }[], prefix = ""): string {
  return items.map(({ name }) => prefix + name).join(", ");
}
