// Walks the file along with the schema, and finds slips: typing mistakes that leave the meaning in doubt.
import { type Problems, quote } from "../problems.ts";
import { CONFIG_SHAPE, isSelector, pathTo, type Shape, SWITCHES, shapeOfKey } from "../shape.ts";
import { isLeftOut } from "../switches.ts";
import { type Entry, itemsOf, type Located, type Mapping, type Tree } from "../tree.ts";
import { findBlanks, findLateFileSwitch, findLostSwitch, findUnindentedSwitch } from "./blanks.ts";
import { expandShorthand, readCopiedValues } from "./copied-values.ts";
import { describeOrphan, joinSplitSelectors, lacksItsSubject, orphanedKeys } from "./dashes.ts";
import type { Guess } from "./guess-key.ts";
import { applyMisplacedKeys, type MisplacedKey, splitSwallowed } from "./misplaced.ts";
import { boundedEntries, readingOf, reportUnknown } from "./unknown-keys.ts";

export interface SlipOptions {
  isJson: boolean;
  /** Use the values of misspelt and misplaced keys. Otherwise the safest values stand in for them. */
  trustsGuesses: boolean;
}

/**
 * Returns a copy of the file that has only known keys. Where the meaning of a slip is plain, the copy has that meaning.
 * Otherwise it has the value that grants least, or the rule or selector is marked as doubtful.
 */
export function readSlips(root: Mapping, problems: Problems, options: SlipOptions): Mapping {
  return new SlipReader(problems, options).read(root);
}

class SlipReader {
  private readonly misplacedKeys: MisplacedKey[] = [];
  /** The scope of each mapping's misplaced keys, which grows if the mapping turns out to be a part of its neighbour. */
  private readonly scopes = new Map<Mapping, Located[]>();

  constructor(
    private readonly problems: Problems,
    private readonly options: SlipOptions,
  ) {}

  read(root: Mapping): Mapping {
    const file = this.mapping(root, CONFIG_SHAPE, "");
    const readAs = (value: Tree, { shape, path }: Located, key: string): Tree =>
      this.value(value, shapeOfKey(shape, key) ?? shape, pathTo(path, key));
    applyMisplacedKeys(this.misplacedKeys, file, this.options.trustsGuesses ? readAs : undefined);
    return file.tree;
  }

  private value(written: Tree, shape: Shape, path: string): Tree {
    if (written.kind === "leaf" && !written.text) return written;
    if (shape.items?.properties) return this.list(written, shape.items, path);
    const tree = isSelector(shape) ? expandShorthand(written, shape) : written;
    return tree.kind === "map" && shape.properties ? this.mapping(tree, shape, path).tree : tree;
  }

  private list(written: Tree, shape: Shape, path: string): Tree {
    const items = itemsOf(written).map((item, index) => this.value(item, shape, `${path}[${index}]`));
    const mappings = items.flatMap((tree, index) =>
      tree.kind === "map" ? [{ tree, shape, path: `${path}[${index}]` }] : [],
    );
    for (const [index, item] of mappings.entries()) {
      const neighbours = [mappings[index - 1], mappings[index + 1]].filter((other) => other !== undefined);
      if (lacksItsSubject(item)) this.scopes.get(item.tree)?.push(...neighbours);
      for (const entry of orphanedKeys(item, this.options.isJson)) {
        this.problems.slip(entry.offset, describeOrphan(item, entry.key));
        // People write a lone deny to keep a device from every rule.
        this.misplacedKeys.push({ entries: [entry], scope: entry.key === "deny" ? mappings : neighbours });
      }
    }
    return {
      kind: "list",
      offset: written.offset,
      items: [...items, ...joinSplitSelectors(mappings, this.problems, this.options.isJson)],
    };
  }

  private mapping(written: Mapping, shape: Shape, path: string): Located {
    const { problems, options } = this;
    // Aliases share a tree, so the changes go into a copy.
    const owner = { tree: { ...written, entries: boundedEntries(written, shape, problems) }, shape, path };
    const { tree } = owner;
    this.respell(owner);
    if (!options.isJson) findUnindentedSwitch(owner, problems);
    if (!options.isJson) findLateFileSwitch(owner, problems);
    if (isLeftOut(tree, shape)) return owner;

    const all = tree.entries.map((entry) => {
      const known = shapeOfKey(shape, entry.key);
      const value = known ? this.value(entry.value, known, pathTo(path, entry.key)) : entry.value;
      return value === entry.value ? entry : { ...entry, value };
    });
    tree.entries = all.filter(({ key }) => shapeOfKey(shape, key));
    if (isSelector(shape)) readCopiedValues(tree, shape, problems);
    findBlanks(owner, problems);
    if (!options.isJson) findLostSwitch(owner, problems);
    if (all.some(({ key }) => !shapeOfKey(shape, key))) this.reportUnknownKeys(all, owner);
    return owner;
  }

  private respell(owner: Located): void {
    const { tree, shape } = owner;
    if (!this.options.trustsGuesses) return;
    const respelt: [Entry, Guess][] = [];
    for (const [index, entry] of tree.entries.entries()) {
      const guess = shapeOfKey(shape, entry.key) ? undefined : readingOf(entry, owner, this.options.isJson);
      if (!guess) continue;
      tree.entries[index] = { ...entry, key: guess.key };
      respelt.push([entry, guess]);
    }
    for (const [{ key: typed, offset }, { key, likeness }] of respelt) {
      if (isLeftOut(tree, shape) && !SWITCHES.includes(key)) continue;
      if (likeness === "near") this.problems.slip(offset, `unknown key ${quote(typed)}; did you mean "${key}"?`);
      else this.problems.warn(offset, `${quote(typed)} is read as "${key}"; correct its spelling`);
    }
  }

  private reportUnknownKeys(entries: Entry[], owner: Located): void {
    const scope = [owner];
    this.scopes.set(owner.tree, scope);
    let fields: MisplacedKey | undefined;
    let above = scope;
    for (const entry of entries) {
      const known = shapeOfKey(owner.shape, entry.key);
      if (known) {
        // At the top level, a field can only have slipped out of what is above it.
        if (owner.path === "") above = lastMappingOf(entry, known);
        continue;
      }
      const misplaced = reportUnknown(entry, owner, this.problems, this.options.isJson);
      if (!misplaced) continue;
      if (!misplaced.isField)
        this.misplacedKeys.push(...splitSwallowed(misplaced.entry).map((part) => ({ entries: [part], scope })));
      else if (fields?.scope === above && fields.entries.every(({ key }) => key !== misplaced.entry.key))
        fields.entries.push(misplaced.entry);
      else {
        fields = { entries: [misplaced.entry], scope: above };
        this.misplacedKeys.push(fields);
      }
    }
  }
}

function lastMappingOf({ key, value }: Entry, shape: Shape): Located[] {
  const tree = itemsOf(value).at(-1);
  return tree?.kind === "map" ? [{ tree, shape: shape.items ?? shape, path: key }] : [];
}
