import { ask } from "./ask.ts";
import type { Command, Invocation } from "./command.ts";

const ACTIONS = { prepare: "vm_starting", release: "vm_stopped" } as const;
/** libvirt's own protocol carries a quarter of this. */
const MAX_XML_MIB = 16;

async function readXml(): Promise<string> {
  let xml = "";
  for await (const chunk of process.stdin.setEncoding("latin1")) {
    xml += chunk;
    if (xml.length > MAX_XML_MIB * 2 ** 20) throw new Error(`A domain's XML may have ${MAX_XML_MIB} MiB at most`);
  }
  return xml;
}

/** Prints nothing, since libvirt can take a hook's output for a domain's XML. */
async function run(invocation: Invocation): Promise<void> {
  const { domain, operand } = invocation.values;
  if (!domain) throw new Error("You must specify --domain");
  // A domain without a card must start even while the daemon is down.
  if (!/<hostdev [^<>]*type=['"]pci['"]/.test(await readXml())) return;
  await ask(invocation, ACTIONS[operand as keyof typeof ACTIONS], { domain });
}

export const LIBVIRT_HOOK: Command = {
  name: "hook",
  summary: "For libvirt's qemu hook: move a domain's PCI cards, given its XML on standard input",
  flags: [{ name: "domain", summary: "The domain's name", value: { name: "NAME" } }],
  operand: { name: "OPERATION", summary: "prepare or release", required: true, choices: Object.keys(ACTIONS) },
  goal: "move the domain's cards",
  run,
};
