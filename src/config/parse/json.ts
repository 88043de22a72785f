import { printParseErrorCode, visit } from "jsonc-parser";
import type { Problems } from "../problems.ts";
import { checkEncoding, type List, MAX_DEPTH, type Mapping, TOO_DEEP, type Tree } from "./nodes.ts";

const EXPLANATIONS: Record<string, string> = {
  CloseBraceExpected: 'a "}" is missing',
  CloseBracketExpected: 'a "]" is missing',
  ColonExpected: 'a ":" is missing before this',
  CommaExpected: "a comma is missing before this",
  EndOfFileExpected: "there is more after the last bracket",
  InvalidEscapeCharacter: "a backslash in a string must be doubled",
  InvalidSymbol: "text must be in straight double quotes",
  PropertyNameExpected: "a key in double quotes is missing",
  UnexpectedEndOfComment: "the comment is not closed",
  UnexpectedEndOfString: "the string is not closed",
  ValueExpected: "a value is missing",
};

/** Takes comments and trailing commas. Reports only the first error, as the others mostly follow from it. */
export function jsonTree(text: string, problems: Problems): Tree | null {
  const top: List = { kind: "list", offset: 0, items: [] };
  const open: (List | Mapping)[] = [top];
  let key = { key: "", offset: 0 };
  const add = (value: Tree): void => {
    const parent = open.at(-1);
    if (parent?.kind === "map") parent.entries.push({ key: key.key, offset: key.offset, value });
    else parent?.items.push(value);
  };
  const begin = (container: List | Mapping): void => {
    add(container);
    if (open.push(container) > MAX_DEPTH + 1) throw problems.fatal(container.offset, TOO_DEEP);
  };
  visit(
    text,
    {
      onObjectBegin: (offset) => begin({ kind: "map", offset, entries: [] }),
      onArrayBegin: (offset) => begin({ kind: "list", offset, items: [] }),
      onObjectEnd: () => void open.pop(),
      onArrayEnd: () => void open.pop(),
      onObjectProperty(name, offset, length) {
        checkEncoding(text.slice(offset, offset + length), offset, problems);
        key = { key: name, offset };
      },
      onLiteralValue(value: unknown, offset, length) {
        const written = text.slice(offset, offset + length);
        checkEncoding(written, offset, problems);
        const typed = value === null || typeof value === "string" ? value : written;
        add({ kind: "leaf", offset, text: typed, ...(typeof value === "number" && { number: true }) });
      },
      onError(code, offset) {
        const name = printParseErrorCode(code);
        if (!problems.failed)
          problems.error(
            offset,
            `not valid JSON: ${EXPLANATIONS[name] ?? name.replace(/\B[A-Z]/g, " $&").toLowerCase()}`,
          );
      },
    },
    { allowTrailingComma: true, allowEmptyContent: true },
  );
  return problems.failed ? null : (top.items[0] ?? null);
}
