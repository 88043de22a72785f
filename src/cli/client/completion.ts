// The shells only pass on the words so far; the candidates come from the command tree and the daemon.
import { within } from "../../common/wait.ts";
import { print } from "../output.ts";
import { CommandLine, UsageError } from "../parser/command-line.ts";
import type { Command, Value, Values } from "../parser/syntax.ts";
import { ask } from "./ask.ts";

/** As the first word, it makes the rest a command line to complete. */
export const COMPLETE = "__complete";
/** The exit code that tells the shell to offer file names. */
const OFFER_FILES = 3;
const DAEMON_TIMEOUT_MS = 1000;

export const SCRIPTS: Record<string, string> = {
  bash: `_vhotplugcli() {
  local line=\${COMP_LINE:0:COMP_POINT} words found word
  read -ra words <<< "$line"
  [[ $line == *[[:space:]] ]] && words+=("")
  found=$("\${words[0]}" ${COMPLETE} "\${words[@]:1}" 2>/dev/null)
  (( $? == ${OFFER_FILES} )) && compopt -o default
  # Bash replaces only what follows the last colon or equals sign.
  local kept=\${words[-1]%"\${words[-1]##*[:=]}"}
  COMPREPLY=()
  while IFS= read -r word; do
    [[ $word ]] && COMPREPLY+=("$(printf %q "\${word#"$kept"}")")
  done <<< "$found"
}
complete -F _vhotplugcli vhotplugcli`,
  zsh: `#compdef vhotplugcli
_vhotplugcli() {
  local found
  found=$("\${words[1]}" ${COMPLETE} "\${(@)words[2,CURRENT]}" 2>/dev/null)
  if (( $? == ${OFFER_FILES} )); then _files; else compadd -- \${(f)found}; fi
}
if [[ $funcstack[1] == _vhotplugcli ]]; then _vhotplugcli; else compdef _vhotplugcli vhotplugcli; fi`,
  fish: `function __vhotplugcli_complete
  set -l words (commandline -opc)
  set -l current (commandline -ct)
  $words[1] ${COMPLETE} $words[2..] "$current" 2>/dev/null
  test $status -eq ${OFFER_FILES}; and __fish_complete_path "$current"
end
complete -c vhotplugcli -f -a '(__vhotplugcli_complete)'`,
};

/** Prints what the last word could become. */
export async function complete(root: Command, words: string[]): Promise<number> {
  const last = words.at(-1) ?? "";
  const [, flag, start = last] = /^(--[^=]+)=(.*)/.exec(last) ?? [];
  const line = new CommandLine(root);
  try {
    for (const word of [...words.slice(0, -1), ...(flag ? [flag] : [])]) line.read(word);
  } catch (error) {
    if (error instanceof UsageError) return 0;
    throw error;
  }
  const { commands = [], flags = [], operand } = line.command;
  const wantsFlag = !line.awaiting && start.startsWith("-");
  const value = wantsFlag ? undefined : (line.awaiting?.value ?? (line.values.operand ? undefined : operand));
  if (value?.source === "file") return OFFER_FILES;

  const flagNames = [...new Set([...flags, ...(root.flags ?? [])])].map(({ name }) => `--${name}`);
  const names = wantsFlag || commands.length === 0 ? flagNames : commands.map(({ name }) => name);
  const candidates = value ? await valuesOf(value, line.values) : names;
  print(...candidates.filter((word) => word.startsWith(start)).map((word) => (flag ? `${flag}=${word}` : word)));
  return 0;
}

async function valuesOf({ choices, source }: Value, values: Values): Promise<readonly string[]> {
  if (!source) return choices ?? [];
  // With no daemon to ask, there is simply nothing to offer.
  return (await within(askDaemon(source, values), DAEMON_TIMEOUT_MS)) ?? [];
}

async function askDaemon(source: Value["source"], values: Values): Promise<string[]> {
  if (source === "answer") return (await ask(values, "answers_list", {})).answers.map(({ id }) => id);
  const { devices, vms } = await ask(values, "status", {});
  if (source === "vm") return vms.map(({ name }) => name);
  if (source === "tag") return [...new Set(devices.flatMap(({ tag }) => tag ?? []))];
  return devices.filter(({ kind }) => kind === source).map(({ sys_name }) => sys_name);
}
