import { basename } from "node:path";

/** What crosvm's arguments say about its devices. */
export class CommandLine {
  private readonly words: string[];

  constructor(argv: readonly string[]) {
    // crosvm reads `--option=value` as two words.
    this.words = argv.flatMap((word) => /^(--[^=]+)=(.*)$/s.exec(word)?.slice(1) ?? word);
  }

  has(option: string): boolean {
    return this.words.includes(option);
  }

  /** Ghaf's fork gives a `removable` card a slot of its own. */
  get cards(): { path: string; removable: boolean }[] {
    return this.valuesOf("--vfio").flatMap((value) =>
      pathIn(value).map((path) => ({ path, removable: /(^|,)removable(=true)?(,|$)/.test(value) })),
    );
  }

  get inputPaths(): string[] {
    const inputs = this.valuesOf("--input").filter((value) => value.startsWith("evdev["));
    return [...this.valuesOf("--evdev"), ...inputs].flatMap(pathIn);
  }

  get cid(): number | undefined {
    const [value = ""] = [...this.valuesOf("--vsock"), ...this.valuesOf("--cid")];
    return Number(/(?:^|\bcid=)(\w+)(?:,|$)/.exec(value)?.[1]) || undefined;
  }

  /** The guest's bus behind crosvm's one hot-plug slot: the first that no device was put on at the start. */
  get hotplugBus(): number {
    const busIn = (text: string): number => Number.parseInt(/(\w+):\w+\.\d/.exec(text)?.[1] ?? "0", 16);
    const placement = (value: string): string | undefined => /\b(?:guest|pci)-address=([^,\]]+)/.exec(value)?.[1];
    const used = [
      ...this.words.flatMap((word) => placement(word) ?? []),
      // A card keeps its host address unless it is given another.
      ...this.valuesOf("--vfio").flatMap((value) =>
        placement(value) ? [] : pathIn(value).map((path) => basename(path)),
      ),
    ].map(busIn);
    let bus = 1;
    while (used.includes(bus)) bus++;
    return bus;
  }

  private valuesOf(option: string): string[] {
    return this.words.filter((_word, position) => this.words[position - 1] === option);
  }
}

function pathIn(value: string): string[] {
  return /\/[^,\]"]+/.exec(value) ?? [];
}
