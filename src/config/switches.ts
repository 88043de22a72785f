import { readFlag } from "./schema/spelling.ts";
import { isSwitchable, isVm, type Shape, SWITCHES } from "./shape.ts";
import { type Mapping, type Tree, valueOfKey } from "./tree.ts";

export function flagOf(tree: Tree | undefined): boolean | undefined {
  const flag = tree?.kind === "leaf" ? readFlag(tree.text?.trim() ?? "") : undefined;
  return typeof flag === "boolean" ? flag : undefined;
}

/** Given both keys, the Python tool goes by `enable` in a section and by `disable` elsewhere. */
export function isEnabled(tree: Mapping, shape: Shape): boolean | undefined {
  const [enable, disable] = SWITCHES.map((key) => flagOf(valueOfKey(tree, key)));
  const notDisabled = disable === undefined ? undefined : !disable;
  return isSwitchable(shape) ? (enable ?? notDisabled) : (notDisabled ?? enable);
}

/** What is switched off counts as absent. A VM is the exception: `dropIdleVms` decides that by the rules. */
export function isLeftOut(tree: Mapping, shape: Shape): boolean {
  return isEnabled(tree, shape) === false && !isSwitchable(shape) && !isVm(shape);
}
