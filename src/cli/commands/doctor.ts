import { asciiJson } from "../../common/text.ts";
import { runChecks } from "../../doctor/checks.ts";
import type { Finding, Level } from "../../model/finding.ts";
import { print, table } from "../output.ts";
import type { Values } from "../parser/syntax.ts";

export async function doctor({ config, json }: Values): Promise<number> {
  const findings = await runChecks(config);
  if (json) process.stdout.write(`${asciiJson(findings, 2)}\n`);
  else print(...report(findings));
  return findings.some(({ level }) => level === "error") ? 1 : 0;
}

function report(findings: readonly Finding[]): string[] {
  const rows = findings.flatMap(({ level, check, message, fix }) => [
    [level, check, message],
    ...(fix === null ? [] : [["", "", `fix: ${fix}`]]),
  ]);
  const count = (level: Level): string => {
    const { length } = findings.filter((finding) => finding.level === level);
    return `${length} ${level}${length === 1 ? "" : "s"}`;
  };
  return [...table(rows), "", `${count("error")}, ${count("warning")}`];
}
