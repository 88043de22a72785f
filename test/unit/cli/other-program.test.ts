import { expect, test } from "vitest";
import { VHOTPLUGCLI } from "../../../src/cli/client/commands.ts";
import { VHOTPLUG } from "../../../src/cli/commands/commands.ts";
import { CommandLine } from "../../../src/cli/parser/command-line.ts";

test.each([
  [VHOTPLUG, VHOTPLUGCLI],
  [VHOTPLUGCLI, VHOTPLUG],
])("each command of the other program is named as such %#", (program, other) => {
  const own = [...program.commands.map(({ name }) => name), "help"];
  for (const { name } of other.commands.filter((command) => !own.includes(command.name))) {
    expect(() => new CommandLine(program).read(name)).toThrow(`run "${other.name} ${name}"`);
  }
});
