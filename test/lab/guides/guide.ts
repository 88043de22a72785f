// Follows a page of docs/guides in the lab, one fenced block after the other.
//
//   sh        commands that must succeed, or a script to save
//   console   commands after "$ ", each with its output; a line of "..." stands for any lines
//   other     a file to save, or text that the test puts where the page says
//
// A block is passed over only if the paragraph before it says "(untried)".
import { readFileSync } from "node:fs";
import { expect } from "vitest";
import type { GadgetOptions, Lab } from "../harness/index.ts";

interface Block {
  language: string;
  text: string;
  /** The paragraph before it. */
  lead: string;
}

const FENCED = /((?:^.+\n)+)\n( *)```(\w*)\n([\s\S]*?)^\2```$/gm;

/** Those that a test must use. */
export function readBlocks(page: string): Block[] {
  const blocks = [...page.matchAll(FENCED)].map(([, lead, indent, language, text]) => ({
    language,
    text: text.replace(new RegExp(`^${indent}`, "gm"), ""),
    lead,
  }));
  expect(page.match(/```|~~~/g), "each block follows a paragraph").toHaveLength(2 * blocks.length);
  return blocks.filter(({ lead }) => !lead.includes("(untried)"));
}

/** The widths of a table's columns depend on what is in it. */
const squeezed = (text: string) =>
  text
    .replace(/[ \t]+/g, " ")
    .replace(/^ | $/gm, "")
    .trim();

export function fits(shown: string, printed: string): boolean {
  const lines = squeezed(shown).split("\n");
  const patterns = lines.map((line) => (line === "..." ? "(.*\n)*" : `${line.replace(/[^\w ]/g, "\\$&")}\n`));
  return new RegExp(`^${patterns.join("")}$`).test(`${squeezed(printed)}\n`);
}

export class Guide {
  #lab: Lab;
  #blocks: Block[];
  #position = 0;
  #substitutes = new Map<string, string>();

  constructor(lab: Lab, name: string) {
    const page = readFileSync(new URL(`../../../docs/guides/${name}.md`, import.meta.url), "utf8");
    this.#lab = lab;
    this.#blocks = readBlocks(page);
  }

  /** From here on, for a value that cannot be the same in the lab as on the page. */
  substitute(onPage: string, inLab: string): void {
    this.#substitutes.set(onPage, inLab);
  }

  /** The next block, which must contain `landmark` or be introduced with it. */
  take(landmark: string): Block {
    const block = this.#blocks[this.#position++];
    expect(`${block?.lead}${block?.text}`, "the page's next block").toContain(landmark);
    let { text } = block;
    for (const [onPage, inLab] of this.#substitutes) text = text.replaceAll(onPage, inLab);
    return { ...block, text };
  }

  /** Saves the next block under the path that the page gives for it. */
  save(path: string): Promise<void> {
    return this.#lab.writeFile(path, this.take(`\`${path}\``).text);
  }

  /** Runs the next block. Returns it, for a page that sends its reader back to it. */
  async run(landmark: string): Promise<Block> {
    const block = this.take(landmark);
    await this.repeat(block);
    return block;
  }

  async repeat({ language, text }: Block): Promise<void> {
    if (language === "sh") {
      for (const command of text.trimEnd().split("\n")) await this.type(command);
      return;
    }
    expect([language, text.slice(0, 2)]).toEqual(["console", "$ "]);
    for (const [, command, shown] of text.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm)) {
      const printed = await this.type(command);
      // Softly, so that one slow run shows every output that has changed.
      if (!fits(shown, printed)) expect.soft(printed, command).toBe(shown);
    }
  }

  /** Runs a command line, and gives what a terminal would show. A line with sudo runs as root, and others as nobody. */
  async type(command: string): Promise<string> {
    const script = `exec 2>&1; cd /run/lab; sudo() { "$@"; }; ${command}`;
    const user = /\bsudo /.test(command) ? undefined : "nobody";
    const { code, stdout } = await this.#lab.exec(["bash", "-eo", "pipefail", "-c", script], { user });
    if (code !== 0) throw new Error(`Exit ${code} from: ${command}\n${stdout}`);
    return stdout;
  }

  expectNothingLeft(): void {
    expect(this.#blocks.slice(this.#position), "blocks that were neither run nor marked as untried").toEqual([]);
  }
}

/** The Zigbee stick of the guides for servers. */
export const STICK: GadgetOptions = {
  vendorId: "1cf1",
  productId: "0030",
  product: "ConBee II",
  serial: "DE2418937",
  interfaces: ["serial"],
};

type Named = { sysName: string } | { address: string };

/** Waits as a reader would, until the daemon has dealt with these devices. */
export async function settled(lab: Lab, state: string, ...devices: Named[]): Promise<void> {
  const names = devices.map((device) => ("address" in device ? device.address : device.sysName));
  const states = async () => {
    const status = await lab.api({ action: "status" });
    return names.map((name) => status.devices.find(({ sys_name }) => sys_name === name)?.state);
  };
  await expect.poll(states).toEqual(names.map(() => state));
}
