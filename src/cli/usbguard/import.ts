// `import usbguard`: the config that does what a USBGuard policy does, and notes on where the two differ.
import { Failure, messageOf } from "../../common/failure.ts";
import { printable } from "../../common/text.ts";
import { MAX_FILE_BYTES, tooLarge } from "../../common/text-file.ts";
import { parseConfig } from "../../config/load.ts";
import type { UsbFields } from "../../model/selector-fields.ts";
import { HOLD_WHILE_LOCKED, indented, listLines, scalar, selectorLines } from "../offline/yaml-lines.ts";
import { readPolicy, type Setting, type UsbguardPolicy } from "./policy-files.ts";
import type { RuleLine, UsbguardRule } from "./rule-parser.ts";
import { isAboutController, translate } from "./translate.ts";

const HUBS = "controllers and plain hubs are always let in, so blocking a hub does not block the devices behind it";
const REJECT = "reject becomes block: the device gets no driver, but is not removed from the system";

export async function importUsbguard(path: string): Promise<void> {
  const { config, messages } = new Importer(readPolicy(path), path).run();
  // A policy that is small enough to read can still produce a config that is too large.
  await parseConfig(`${config}\n`, "the result", { pedantic: true }).catch((error: unknown) => {
    throw new Failure("config_error", `${path}: error: this policy makes no valid config\n${messageOf(error)}`);
  });
  for (const message of messages) console.error(printable(message));
  console.log(config);
}

const comment = (text: string): string => printable(`#${text}`);

export class Importer {
  private readonly messages: string[] = [];
  /** What an `allow` becomes. */
  private readonly allow: "allow" | "ask";
  private rejects = false;
  private length = 0;

  constructor(
    private readonly policy: UsbguardPolicy,
    private readonly source: string,
  ) {
    const { PresentDevicePolicy: present, InsertedDevicePolicy: inserted } = policy.settings;
    const overriding = [present, inserted].filter(({ value }) => this.blocks(value));
    this.allow = overriding.length > 0 ? "ask" : "allow";
    for (const { name, value, place } of overriding) {
      const outcome = "so each allow becomes ask; change it back where that is too strict";
      this.warn(place, `${name}=${value} overrides the rules for some devices, which vhotplug cannot do, ${outcome}`);
    }
  }

  run(): { config: string; messages: string[] } {
    const { policy, source, messages } = this;
    const authorization = ["enable: true", ...this.settingLines(), ...HOLD_WHILE_LOCKED, ...this.hostRuleLines()];
    const { otherSettings } = policy;
    const withLine = ({ name, place }: Setting): string => `${name} (line ${place.split(":").at(-1)})`;
    const notes = [
      ...(otherSettings.length > 0 ? [`not carried over: ${otherSettings.map(withLine).join(", ")}`] : []),
      HUBS,
      ...(this.rejects ? [REJECT] : []),
    ];
    const lines = [
      comment(` A config for vhotplug, from the USBGuard policy in ${source}.`),
      '#   1. Try it with "vhotplug check -c FILE" and "vhotplug explain -c FILE".',
      "#   2. Stop and mask USBGuard before you start vhotplug. The two would undo each other's work.",
      "",
      "usbAuthorization:",
      ...indented(authorization),
    ];
    return { config: lines.join("\n"), messages: [...messages, ...notes.map((note) => `${source}: note: ${note}`)] };
  }

  private settingLines(): string[] {
    const { ImplicitPolicyTarget: implicit, PresentDevicePolicy: present } = this.policy.settings;
    const sparesPresent = present.value === "keep" || present.value === "allow";
    if (sparesPresent) {
      const effect = "the devices that are connected when authorization is first turned on are remembered as allowed";
      this.warn(present.place, `with PresentDevicePolicy=${present.value}, ${effect}; later starts spare no others`);
    }
    return [
      `# For a device that no rule matches (ImplicitPolicyTarget=${implicit.value}): allow, block, or ask for a prompt.`,
      `unmatched: ${this.blocks(implicit.value) ? "block" : this.allow}`,
      `# With false, what is connected at the first start is remembered as allowed (PresentDevicePolicy=${present.value}).`,
      `deauthorizeUnmatched: ${!sparesPresent}`,
    ];
  }

  private hostRuleLines(): string[] {
    const { files } = this.policy;
    const lines = files.flatMap(({ path, lines }) => [
      ...(path === this.source ? [] : [comment(` From ${path}`)]),
      ...lines.flatMap((line) => this.linesFor(line)),
    ]);
    const hasRules = lines.some((line) => line.startsWith("-"));
    const tidied = lines.filter((line, index) => line !== "" || (lines[index + 1] ?? "") !== "");
    return ["# The first rule that matches a device wins.", `hostRules:${hasRules ? "" : " []"}`, ...indented(tidied)];
  }

  private linesFor(line: RuleLine): string[] {
    const lines = [
      ...(line.comment === null ? [] : [comment(line.comment)]),
      ...(line.rule ? this.ruleLines(line, line.rule) : []),
    ];
    this.length += lines.join().length;
    if (this.length > MAX_FILE_BYTES) throw tooLarge(`${line.place}: the config up to this rule`);
    return lines.length > 0 ? lines : [""];
  }

  private ruleLines({ place, text }: RuleLine, rule: UsbguardRule): string[] {
    const action = this.blocks(rule.target) ? "block" : this.allow;
    const leftOut = comment(` Left out: ${text}`);
    if (isAboutController(rule)) {
      if (action === "block")
        this.warn(place, 'a controller cannot be blocked; to block its ports, use a path like "1-*"');
      return ["# Controllers need no rule.", leftOut];
    }
    const { match, labels, warnings, ...lists } = translate(rule);
    for (const warning of warnings) this.warn(place, warning);
    const remarks = warnings.map((warning) => comment(` Note: ${warning}.`));
    if (match.length === 0) return [...remarks, leftOut];

    const selectors = (key: string, list: UsbFields[]): string[] =>
      listLines(
        key,
        list.flatMap((fields) => selectorLines(Object.keys(fields).length > 0 ? fields : { any: true })),
      );
    const [first, ...rest] = [
      ...(labels.length > 0 ? [`description: ${scalar(labels.join(", "))}`] : []),
      ...selectors(action, match),
      ...Object.entries(lists).flatMap(([key, list]) => (list.length > 0 ? selectors(key, list) : [])),
    ];
    return [...remarks, ...(warnings.length > 0 ? [comment(` Was: ${text}`)] : []), `- ${first}`, ...indented(rest)];
  }

  private blocks(target: string): boolean {
    this.rejects ||= target === "reject";
    return target === "block" || target === "reject";
  }

  private warn(place: string, message: string): void {
    this.messages.push(`${place}: warning: ${message}`);
  }
}
