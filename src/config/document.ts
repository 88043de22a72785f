import { MAX_FILE_BYTES, tooLarge } from "../common/text-file.ts";
import { Problems } from "./problems.ts";
import type { Tree } from "./tree.ts";

export interface Document {
  root: Tree;
  problems: Problems;
  json: boolean;
}

/**
 * Rejects with a `Failure` when the text cannot be read at all. Later problems are for the returned list.
 * Each parser is loaded only for its own kind of text, as it stays in the daemon's memory.
 */
export async function parseDocument(raw: string, fileName: string): Promise<Document> {
  if (raw.length > MAX_FILE_BYTES) throw tooLarge(fileName);
  const text = raw.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n");
  const problems = new Problems(fileName, text);
  if (text.startsWith("```")) {
    problems.error(0, "this is Markdown; remove the lines with ```");
    throw problems.failure();
  }
  const json = /^\s*(?:[{[]|\/[/*])/.test(text);
  const root = json
    ? (await import("./parse/json.ts")).jsonTree(text, problems)
    : await readYaml(text, problems, false);
  if (json && problems.failed) return looseJson(text, fileName, problems);
  if (!problems.failed && (root === null || (root.kind === "leaf" && root.text === null)))
    problems.error(0, "the file is empty");
  if (root === null || problems.failed) throw problems.failure();
  return { root, problems, json };
}

async function readYaml(text: string, problems: Problems, json: boolean): Promise<Tree | null> {
  return (await import("./parse/yaml.ts")).yamlTree(text, problems, json);
}

/** Unquoted keys and ids, or single quotes, are YAML in brackets. */
async function looseJson(text: string, fileName: string, asJson: Problems): Promise<Document> {
  const problems = new Problems(fileName, text);
  const namedYaml = /\.ya?ml$/i.test(fileName);
  const root = await readYaml(withoutComments(text), problems, !namedYaml);
  if (root === null || problems.failed) throw (namedYaml ? problems : asJson).failure();
  return { root, problems, json: false };
}

/** Blanks comments, and tabs, which YAML minds. Everything else stays in its place. */
function withoutComments(json: string): string {
  return json.replace(/"(?:[^"\\\n]|\\.)*"?|(?<![:/])\/\/.*|\/\*[\s\S]*?(?:\*\/|$)|\t/g, (found) =>
    found.startsWith('"') || (found.startsWith("/*") && !found.endsWith("*/")) ? found : found.replace(/[^\n]/g, " "),
  );
}
