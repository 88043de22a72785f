import { type Translation, translatePython } from "./python-regex.ts";

/** Whether a text matches. Null means that matching was given up, as it went past a limit. */
export type Pattern = (text: string) => boolean | null;

const MAX_PATTERN_LENGTH = 1024;
const MAX_TEXT_LENGTH = 512;
const TIME_LIMIT_MS = 100;
const MEMO_SIZE = 256;
/** About two `.*` and a few alternatives. Up to this, JavaScript's own engine is fast on any device name. */
const MAX_BACKTRACKING_PATHS = 2 ** 18;

/**
 * Compiles a Python regular expression that ignores case and is anchored at the start, or throws a SyntaxError.
 * Devices write the text, so no pattern may take long on any text.
 */
export async function compilePattern(python: string): Promise<Pattern> {
  if (python.length > MAX_PATTERN_LENGTH) throw new SyntaxError(`it is longer than ${MAX_PATTERN_LENGTH} characters`);
  return engineFor(translatePython(python));
}

/** Also matches a name that starts with the very text, such as `FT232 Serial (UART) IC`, or does so after spaces. */
export async function compileNameOrPattern(python: string): Promise<Pattern> {
  const pattern = await compilePattern(python);
  const name = python.toLowerCase();
  return (text) => text.toLowerCase().trimStart().startsWith(name) || pattern(text);
}

async function engineFor({ source: body, needsBacktracking, needsRe2, paths }: Translation): Promise<Pattern> {
  const source = `^(?:${body})`;
  if (needsRe2 && needsBacktracking)
    throw new SyntaxError("(?-i:) cannot be used with \\b, lookaround or back-references");
  if (needsRe2) return linear(source);
  const expression = builtIn(source);
  if (paths <= MAX_BACKTRACKING_PATHS) return (text) => (text.length > MAX_TEXT_LENGTH ? null : expression.test(text));
  return memoized(await (needsBacktracking ? timeLimited(expression) : linear(source)));
}

function builtIn(source: string): RegExp {
  try {
    return new RegExp(source, "iu");
  } catch (error) {
    // V8 quotes the translation, which the user never saw.
    throw new SyntaxError(String(error).split(": ").at(-1)?.toLowerCase());
  }
}

async function linear(source: string): Promise<Pattern> {
  const { RE2JS } = await import("re2js");
  const expression = RE2JS.compile(source, RE2JS.CASE_INSENSITIVE);
  return (text) => expression.test(text);
}

async function timeLimited(expression: RegExp): Promise<Pattern> {
  const { Script } = await import("node:vm");
  const script = new Script("expression.test(text)");
  return (text) => {
    if (text.length > MAX_TEXT_LENGTH) return null;
    try {
      return script.runInNewContext({ expression, text }, { timeout: TIME_LIMIT_MS }) === true;
    } catch {
      return null;
    }
  };
}

/** A device is matched several times per event, and must get the same answer each time. */
function memoized(test: Pattern): Pattern {
  const results = new Map<string, boolean | null>();
  return (text) => {
    const known = results.get(text);
    if (known !== undefined) return known;
    if (results.size >= MEMO_SIZE) results.clear();
    const result = test(text);
    results.set(text, result);
    return result;
  };
}
