import { MAX_FILE_BYTES, tooLarge } from "../../common/text-file.ts";
import { codePoint, Problems } from "../problems.ts";
import { isAbsent, type Tree } from "./nodes.ts";

export interface Document {
  root: Tree;
  problems: Problems;
  json: boolean;
}

/** What an editor shows as a space or as nothing, in a line's indentation. To YAML it is the start of a key. */
const FALSE_INDENTATION = /^[ \t-]*(?! )([\p{Zs}\p{Cf}\u2800\u3164\uffa0])/gmu;

/**
 * Rejects with a `Failure` when the text cannot be read at all. Later problems are for the returned list.
 * Each parser is loaded only for its own kind of text, as it stays in the daemon's memory.
 */
export async function parseDocument(raw: string, fileName: string): Promise<Document> {
  if (raw.length > MAX_FILE_BYTES) throw tooLarge(fileName);
  const text = raw.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n");
  const problems = new Problems(fileName, text);
  if (!/^\s*(?:[{[]|\/[/*])/.test(text)) return yamlDocument(text, problems);
  const root = (await import("./json.ts")).jsonTree(text, problems);
  if (!problems.failed) return nonEmpty(root, problems, true);
  // Unquoted keys and ids, or single quotes, are YAML in brackets.
  const asYaml = new Problems(fileName, text);
  return yamlDocument(withoutComments(text), asYaml).catch((failure: unknown) => {
    throw /\.ya?ml$/i.test(fileName) || text.search(FALSE_INDENTATION) >= 0 ? failure : problems.failure();
  });
}

async function yamlDocument(text: string, problems: Problems): Promise<Document> {
  if (text.startsWith("```")) problems.error(0, "this is Markdown; remove the lines with ```");
  for (const { 0: start, 1: character = "", index } of text.matchAll(FALSE_INDENTATION)) {
    const message = `${codePoint(character)} is not a space, although it looks like one; indent this line anew`;
    problems.refuse(index + start.length - character.length, message);
  }
  if (problems.failed) throw problems.failure();
  return nonEmpty((await import("./yaml.ts")).yamlTree(text, problems), problems, false);
}

function nonEmpty(root: Tree | null, problems: Problems, json: boolean): Document {
  if (!problems.failed && (root === null || isAbsent(root))) problems.error(0, "the file is empty");
  if (root === null || problems.failed) throw problems.failure();
  return { root, problems, json };
}

/** Blanks comments, and tabs, which YAML minds. Everything else stays in its place. */
function withoutComments(json: string): string {
  return json.replace(/"(?:[^"\\\n]|\\.)*"?|(?<![:/])\/\/.*|\/\*[\s\S]*?(?:\*\/|$)|\t/g, (found) =>
    found.startsWith('"') || (found.startsWith("/*") && !found.endsWith("*/")) ? found : found.replace(/[^\n]/g, " "),
  );
}
