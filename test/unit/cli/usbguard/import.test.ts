import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { Importer, importUsbguard } from "../../../../src/cli/usbguard/import.ts";
import { MAX_LINES, readPolicy } from "../../../../src/cli/usbguard/policy-files.ts";
import { decide } from "../../../../src/policy/decide.ts";
import { scratchFolder } from "../../../fakes/device-files.ts";
import { load, tempFile } from "../../config/support.ts";
import { deviceWith, facts, rules, textOf, usbguardAllows } from "./policies.ts";

/** Imports the first of the files, or `name`. Every result must pass `check`. */
async function imported(files, name = Object.keys(files)[0], folder = scratchFolder()) {
  for (const [path, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), contents);
  }
  const { config: text, messages } = new Importer(readPolicy(join(folder, name)), join(folder, name)).run();
  const { config } = await load(text, { pedantic: true });
  const local = (output) => output.replaceAll(`${folder}/`, "");
  return { ...parse(text).usbAuthorization, text: local(text), stderr: local(messages.join("\n")), config };
}

const HASH = "jEP/6WzviqdJ5VSeTUY8PatCNBKeaREvo2OqdplND/o=";
const POLICY = `# Controllers
allow id 1d6b:0002 serial "0000:00:14.0" with-connect-type ""

allow 046d:c31c serial "" name "USB Keyboard " hash "${HASH}" with-interface { 03:01:01 03:00:00 } label "Desk" # mine
reject id one-of { 1050:* 0781:5581 } via-port none-of { "1-2" }
reject
`;

test("keeps order, labels and comments, and says once where the verdicts differ by design", async () => {
  const { enable, unmatched, deauthorizeUnmatched, hostRules, text, stderr } = await imported({ f: POLICY });
  expect([enable, unmatched, deauthorizeUnmatched]).toEqual([true, "block", true]);
  const keyboard = { vendorId: "046d", productId: "c31c", lacks: ["serial"], exactName: "USB Keyboard ", hash: HASH };
  expect(hostRules).toEqual([
    { description: "Desk", allow: [{ ...keyboard, interfacesEquals: ["03:01:01", "03:00:00"] }] },
    { block: [{ vendorId: "1050" }, { vendorId: "0781", productId: "5581" }], except: [{ path: "1-2" }] },
    { block: [{ any: true }] },
  ]);
  expect(text).toMatch(/# Controllers\n.*# Left out: allow id 1d6b:0002.*\n\n +# mine\n +- description: "Desk"/s);
  expect(stderr.split("\n")).toEqual([
    expect.stringMatching(/^f: note: .*hubs/),
    expect.stringMatching(/^f: note: reject/),
  ]);
});

test.each([
  ["CRLF", POLICY.replaceAll("\n", "\r\n")],
  ["a byte-order mark", `\ufeff${POLICY}`],
  ["UTF-16", Buffer.from(`\ufeff${POLICY}`, "utf16le")],
  ["no last newline", POLICY.trimEnd()],
])("a file with %s reads like a clean one", async (_, contents) => {
  expect((await imported({ f: contents })).text).toBe((await imported({ f: POLICY })).text);
});

const many = (count) => Array.from({ length: count }, (_, index) => `"${index}"`).join(" ");

test.each([
  ["allow 046d:* if localtime(8:00-17:00)", "no condition like localtime(8:00-17:00), so the rule is left out", []],
  ["block 046d:* if !rule-applied", "so the rule always applies", [{ vendorId: "046d" }]],
  ["allow if allowed-matches(id none-of { 046d:* })", "no condition like allowed-matches", []],
  ["allow if one-of { allowed-matches(046d:*) random }", "no condition like allowed-matches", []],
  ["allow if { allowed-matches(046d:*) allowed-matches(1050:*) }", "like allowed-matches(1050:*)", []],
  ["allow if !allowed-matches(nonsense)", "no condition like !allowed-matches", []],
  ['allow hash "044b5e168d40ee0245478416caf3d998"', "no device can match this hash", []],
  [String.raw`allow name "\xff"`, "no device can match this name", []],
  ['allow name match-all { "a" }', "allows only the listed values", [{ exactName: "a" }]],
  ['block name match-all { "a" }', "holds for every device", [{ any: true }]],
  ["allow 046D:*", "capital letters", [{ vendorId: "046d" }]],
  ['allow 046d:c31c with-connect-type ""', "no device can match this with-connect-type", []],
  ['block via-port "usb2"', "a controller cannot be blocked", []],
  ['allow id *:* label "GNOME_SETTINGS_DAEMON_RULE"', "holdWhileLocked", [{ any: true }]],
  [`allow name one-of { ${many(40)} } serial one-of { ${many(40)} }`, "1600 combinations", []],
])("names the line of %s", async (rule, warning, selectors) => {
  const { hostRules, stderr } = await imported({ f: `\n${rule}` });
  expect(stderr.split("\n")[0]).toMatch(/^f:2: warning: /);
  expect(stderr).toContain(warning);
  expect(hostRules.flatMap(({ allow, block }) => allow ?? block)).toEqual(selectors);
});

const KEYBOARD = "with-interface equals { 03:01:01 }";

test.each([
  [`!allowed-matches(${KEYBOARD})`, { unlessAllowed: [{ interfacesEquals: ["03:01:01"] }] }],
  ["allowed-matches(id 1050:*)", { ifAllowed: [{ vendorId: "1050" }] }],
  [
    "none-of { allowed-matches(1050:*) !allowed-matches(046d:*) false }",
    { ifAllowed: [{ vendorId: "046d" }], unlessAllowed: [{ vendorId: "1050" }] },
  ],
])("keeps the condition %s", async (condition, lists) => {
  const { hostRules, stderr } = await imported({ f: `allow ${KEYBOARD} if ${condition}` });
  expect(hostRules).toEqual([{ allow: [{ interfacesEquals: ["03:01:01"] }], ...lists }]);
  expect(stderr).not.toContain("warning");
});

describe("the daemon's conf file", () => {
  const files = { "rules.conf": "allow 0001:*", "rules.d/b": "block 0003:*", "rules.d/B.conf": "allow 0002:*" };
  const withConf = (...lines) =>
    imported({ conf: ["# USBGuard", "RuleFolder=rules.d", "RuleFile = rules.conf", ...lines].join("\n"), ...files });
  const actions = ({ hostRules }) => hostRules.flatMap(Object.entries).map(([key, [one]]) => `${key} ${one.vendorId}`);

  test("gives its file and then its folder, which can also be imported alone", async () => {
    expect(actions(await withConf())).toEqual(["allow 0001", "allow 0002", "block 0003"]);
    expect(actions(await imported({ ...files, "rules.d/old/a": "allow" }, "rules.d"))).toEqual([
      "allow 0002",
      "block 0003",
    ]);
  });

  test("carries over the implicit and present-device policies, and names the rest", async () => {
    const result = await withConf("ImplicitPolicyTarget=allow", "PresentDevicePolicy=keep", "IPCAllowedUsers=root");
    expect(result).toMatchObject({ unmatched: "allow", deauthorizeUnmatched: false });
    expect(result.stderr).toMatch(/^conf:5: warning: .*not carried over: IPCAllowedUsers \(line 6\)/s);
  });

  test.each(["InsertedDevicePolicy=block", "PresentDevicePolicy=reject"])(
    "lets nothing in unasked with %s",
    async (line) => {
      const result = await withConf(line, "ImplicitPolicyTarget=allow");
      expect([...actions(result), result.unmatched]).toEqual(["ask 0001", "ask 0002", "block 0003", "ask"]);
      expect(result.stderr).toContain(`conf:4: warning: ${line}`);
    },
  );

  test.each([
    ["ImplicitPolicyTarget=deny", "conf:4:22: error: ImplicitPolicyTarget must be one of block, allow, reject"],
    ["PresentDevicePolcy=block", "conf:4:1: error: USBGuard has no setting"],
    ["allow 046d:*", "conf:4:1: error: expected a setting"],
    ["RuleFile=missing", "missing: there is no such file"],
    ["RuleFolder=missing", "missing: cannot read this folder"],
  ])("is refused for %s", (line, message) => expect(withConf(line)).rejects.toThrow(message));
});

test("the limits hold for all files together, and for the config that results", async () => {
  const half = "\n".repeat(MAX_LINES / 2);
  await expect(imported({ "d/a": half, "d/b": half }, "d")).rejects.toThrow(`limit of ${MAX_LINES} lines`);
  const wide = `allow name one-of { ${many(30)} } serial one-of { ${many(30)} }\n`;
  await expect(imported({ f: wide.repeat(300) })).rejects.toThrow(/f:\d+: the config up to this rule.*limit of 4 MiB/);
  await expect(importUsbguard(tempFile(wide.repeat(20)))).rejects.toThrow(/makes no valid config\n.*limit/);
});

test("a random policy never lets in more than in USBGuard, and lets in less only where it says so", async () => {
  const folder = scratchFolder();
  const devices = fc.sample(facts, { seed: 3, numRuns: 40 });
  const compared = { true: 0, false: 0 };
  const agrees = async (policy, chances) => {
    const { config, stderr } = await imported({ f: policy.map(textOf).join("\n") }, "f", folder);
    for (const known of devices) {
      const ours = decide(config.policy, deviceWith(known), { protection: () => null }).to === "host";
      if (!ours && /no condition like|allows only/.test(stderr)) continue;
      expect(ours, JSON.stringify(known)).toBe(usbguardAllows(policy, known, chances));
      compared[ours]++;
    }
  };
  const chances = fc.array(fc.boolean(), { minLength: 4, maxLength: 4 });
  await fc.assert(fc.asyncProperty(fc.array(rules, { maxLength: 4 }), chances, agrees), { seed: 4, numRuns: 200 });
  expect(Math.min(compared.true, compared.false)).toBeGreaterThan(1000);
});
