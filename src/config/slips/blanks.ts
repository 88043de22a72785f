// Values that YAML leaves empty. It reads them as null, but they were more likely forgotten or lost to a comment.
import type { Problems } from "../problems.ts";
import { isGuard, isRule, isSwitchable, pathTo, SWITCHES, shapeOfKey } from "../shape.ts";
import { isLeftOut } from "../switches.ts";
import { type Entry, isBlank, type Located, valueOfKey } from "../tree.ts";
import { assumeSafest } from "./safest.ts";

export function findBlanks({ tree, shape, path }: Located, problems: Problems): void {
  for (const { key, offset, value } of tree.entries) {
    const known = shapeOfKey(shape, key);
    if (!known || key === "description") continue;
    const blankItem = value.kind === "list" ? value.items.find(isBlank) : undefined;
    if (!blankItem && !isBlank(value)) continue;
    const holdsMappings = (known.items ?? known).properties !== undefined;
    if (blankItem) {
      problems.slip(blankItem.offset, `an item of ${pathTo(path, key)} is empty; fill it in, or remove its dash`);
    } else if (holdsMappings && !isGuard(shape, key)) {
      // All that was in it is commented out, and it restricts nothing.
      continue;
    } else {
      const fix = known.items
        ? "write [] for none"
        : known.properties
          ? "indent its keys"
          : 'put a value with "#" in quotes';
      problems.slip(offset, `${pathTo(path, key)} is empty; fill it in (${fix}), or remove the key`);
    }
    // The other items of a list of permissions or guests are still meant.
    if (!blankItem || known["x-safest"] === undefined) assumeSafest(tree, shape, key);
  }
}

/** A section that guards the host, and has settings but no `enable`, has probably lost that line. */
export function findLostSwitch({ tree, shape, path }: Located, problems: Problems): void {
  const guardsHost = isSwitchable(shape) && shapeOfKey(shape, "enable")?.["x-safest"] === true;
  if (!guardsHost || tree.entries.length === 0 || SWITCHES.some((key) => valueOfKey(tree, key))) return;
  problems.slip(tree.offset, `${path} does not say whether it is on; add "enable: true" or "enable: false"`);
  assumeSafest(tree, shape, "enable");
}

/**
 * An `enable` or `disable` that has lost its indentation would apply to the enclosing mapping instead of its section.
 */
export function findUnindentedSwitch({ tree, shape, path }: Located, problems: Problems): void {
  const index = tree.entries.findIndex(({ key }) => SWITCHES.includes(key));
  const entry = tree.entries[index];
  if (!entry || isSwitchable(shape)) return;
  const owner = tree.entries.slice(0, index).findLast(({ key, value }, at) => {
    const known = shapeOfKey(shape, key);
    if (!known?.properties || isBlank(value)) return known?.properties !== undefined;
    const lacksSwitch = value.kind === "map" && !SWITCHES.some((name) => valueOfKey(value, name));
    return at === index - 1 && isSwitchable(known) && lacksSwitch;
  });
  if (!owner) return;
  problems.slip(entry.offset, `"${entry.key}" is outside ${pathTo(path, owner.key)}; indent it, or move it above`);
  const entries = [...(owner.value.kind === "map" ? owner.value.entries : []), entry];
  const section: Entry = { ...owner, value: { kind: "map", offset: owner.value.offset, entries } };
  tree.entries = tree.entries.flatMap((other) => (other === entry ? [] : other === owner ? section : other));
}

/** A switch that turns the whole file off, but stands below other keys, may belong to the rule or VM above it. */
export function findLateFileSwitch({ tree, shape, path }: Located, problems: Problems): void {
  const entry = tree.entries.slice(1).find(({ key }) => SWITCHES.includes(key));
  if (path !== "" || !entry || !isLeftOut(tree, shape)) return;
  problems.slip(entry.offset, `"${entry.key}" here switches off the whole file; indent it, or make it the first key`);
  // No rule gives a device away, and the host stays guarded.
  tree.entries = tree.entries.filter(({ key }) => !SWITCHES.includes(key) && !isRule(shapeOfKey(shape, key)?.items));
}
