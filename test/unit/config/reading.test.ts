import { execFileSync } from "node:child_process";
import { closeSync, openSync, readdirSync, readFileSync } from "node:fs";
import { Ajv } from "ajv";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { parse, stringify } from "yaml";
import schema from "../../../schemas/config.schema.json";
import { loadConfig } from "../../../src/config/load.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { decider, errorsOf, load, tempFile, VMS } from "./support.ts";

const example = (name) => readFileSync(`examples/${name}`, "utf8");
const asData = ({ config }) =>
  JSON.stringify(config, (key, value) => (key === "dimensions" || key === "conditions" ? undefined : value));
const yamlRule = (selector) =>
  `vms: ${JSON.stringify(VMS)}\nusbPassthrough:\n- targetVm: a\n  allow:\n  - ${selector}\n`;

describe("the examples", () => {
  const forEditors = new Ajv({ strict: false }).compile(schema);

  test.each(readdirSync("examples").filter((name) => !name.startsWith("prometheus")))(
    "%s has no fault, for vhotplug or for an editor",
    async (name) => {
      expect((await loadConfig(`examples/${name}`, { pedantic: true })).warnings).toEqual([]);
      expect(forEditors(parse(example(name))) || forEditors.errors).toBe(true);
    },
  );

  test("the laptop is the same in JSON and YAML", async () => {
    expect(asData(await load(example("laptop.json")))).toBe(asData(await load(example("laptop.yaml"))));
  });

  test("the harmless one takes no device and serves nothing", async () => {
    const { config } = await load(example("harmless.yaml"));
    expect(config.policy.usb.entries).toEqual([]);
    expect(config).toMatchObject({ general: { persistency: false, api: { enable: false } } });
  });
});

describe("files as people save them", () => {
  const utf16 = (text) => Buffer.from(text, "utf16le");
  const savers = {
    "a BOM": (text) => `\ufeff${text}`,
    CRLF: (text) => text.replaceAll("\n", "\r\n"),
    CR: (text) => text.replaceAll("\n", "\r"),
    "UTF-16LE and a BOM": (text) => utf16(`\ufeff${text}`),
    "UTF-16BE and a BOM": (text) => utf16(`\ufeff${text}`).swap16(),
  };

  test.each(Object.keys(savers))("%s changes nothing", async (way) => {
    for (const name of ["laptop.json", "laptop.yaml"]) {
      const text = example(name).replace("Security keys", "Clés 鍵");
      expect(asData(await loadConfig(tempFile(savers[way](text))))).toBe(asData(await load(text)));
    }
  });

  test("JSON may have comments, tabs and trailing commas", async () => {
    const text = '// top\n{\n\t"general": { /* a "note" */ "crosvm": "//bin/* x */", }, // end\n}';
    expect((await load(text)).config.general.crosvm).toBe("//bin/* x */");
  });

  test("JSON may have an unquoted id, but no forgotten value", async () => {
    const text = (id) =>
      `{"vms": ${JSON.stringify(VMS)}, // note\n"usbPassthrough": [{"targetVm": "a", "allow": [{"bus": 1, "vendorId": ${id}}]}]}`;
    expect((await decider(text("0x046d")))(usbDevice()).to).toBe("vm");
    expect(await errorsOf(text(""))).toMatch(/^f:2:59: error: .*vendorId is empty/);
  });

  test("YAML may use anchors and merge keys", async () => {
    const text = "x-vm: &vm {type: qemu, socket: /a}\nvms:\n- {<<: *vm, name: a}\n- {name: b, socket: /b, <<: *vm}";
    const { config, warnings } = await load(text);
    expect(config.vms.map((vm) => vm.socket)).toEqual(["/a", "/b"]);
    expect(warnings).toEqual([]);
  });

  test("a byte of a code page does no harm in a comment", async () => {
    for (const text of [
      "# caf\xe9\ngeneral: {crosvm: x} # \xe9",
      '// caf\xe9\n{"general": {"crosvm": "x"}} /* \xe9*/',
    ]) {
      const { config, warnings } = await loadConfig(tempFile(Buffer.from(text, "latin1")));
      expect([config.general.crosvm, warnings]).toEqual(["x", []]);
    }
  });

  test.each([
    ["general:\n  crosvm: caf\xe9", "2:14"],
    ["general:\n  crosvm: |\n    caf\xe9", "3:8"],
    ['{"general": {"crosvm": "caf\xe9"}}', "1:28"],
    ['{"general": {"caf\xe9": 1}}', "1:18"],
  ])("it is refused anywhere else: %j", async (text, place) => {
    await expect(loadConfig(tempFile(Buffer.from(text, "latin1")))).rejects.toThrow(
      `:${place}: error: this is not UTF-8`,
    );
  });

  test("zero bytes are refused, as in UTF-16 without its mark", async () => {
    await expect(loadConfig(tempFile(utf16("vms: []")))).rejects.toThrow("save it as UTF-8");
  });

  test.each([
    ["", "the file is empty"],
    ["# nothing\n", "the file is empty"],
    ["[]", "a config is a mapping"],
    ['{"vms": []\n "general": {}}', "f:2:2: error: not valid JSON: a comma is missing"],
    ['{"vms": [', "is missing"],
    ["general:\n\tpersistency: no", "f:2:1: error: this line is indented with a tab"],
    ["general:\n  crosvm:\u00a0x\n  modinfo: y", "no-break space"],
    ["```json\n{}\n```", "this is Markdown"],
    ["vms: []\n---\nvms: []", "f:2:1: error: a second document"],
    ["vms: *other", "has no anchor"],
    ["vms: &self [*self]", "has no anchor"],
    ["vms: []\nvms: []", 'f:2:1: error: "vms" appears twice'],
  ])("%j is refused with its cause", async (text, message) => {
    expect(await errorsOf(text)).toContain(message);
  });

  test("a path that is not a file is named", async () => {
    await expect(loadConfig("examples/none.json")).rejects.toThrow("examples/none.json: there is no such file");
    await expect(loadConfig("examples")).rejects.toThrow("it is a folder");
  });

  test("a pipe is refused at once, also with a writer that says nothing", async () => {
    const pipe = `${tempFile("")}.pipe`;
    execFileSync("mkfifo", [pipe]);
    await expect(loadConfig(pipe)).rejects.toThrow("it is a pipe or a device; save its contents as a file");
    const writer = openSync(pipe, "r+");
    await expect(loadConfig(pipe)).rejects.toThrow("it is a pipe");
    closeSync(writer);
  });
});

describe("values as people type them", () => {
  test.each([
    ["046D", "046d"],
    ["0x046d", "046d"],
    ['" 46d "', "046d"],
    ["0403", "0403"],
    ["1e10", "1e10"],
    ["1050", "1050"],
    ["0000", "0000"],
  ])("the id %s is %s", async (typed, vendorId) => {
    const decide = await decider(yamlRule(`vendorId: ${typed}`));
    expect([decide(usbDevice({ vendorId })).to, decide(usbDevice({ vendorId: "ffff" })).to]).toEqual(["vm", "host"]);
  });

  test.each(["14", '"14"', "0x0e", "0e", "video", "Video"])("the class %s is 14", async (typed) => {
    expect((await decider(yamlRule(`deviceClass: ${typed}`)))(usbDevice({ deviceClass: 14 })).to).toBe("vm");
  });

  test("a serial number keeps its zeros, and a mode its digits", async () => {
    expect((await decider(yamlRule("serial: 0012")))(usbDevice({ serial: "0012" })).to).toBe("vm");
    for (const typed of ["0660", "0o660", '"0660"']) {
      const { config } = await load(`general: {api: {unixSocketMode: ${typed}}}`);
      expect(config.general.api.unixSocketMode).toBe("0660");
    }
  });

  test("flags, choices and lists of one are taken in any common form", async () => {
    const { general } = (await load('general: {persistency: No, api: {transports: Unix, port: "99"}}')).config;
    expect(general).toMatchObject({ persistency: false, api: { transports: ["unix"], port: 99 } });
  });
});

describe("limits", () => {
  test("size", async () => {
    await expect(loadConfig(tempFile(Buffer.alloc(4 * 2 ** 20 + 1, " ")))).rejects.toThrow("limit of 4 MiB");
  });

  test.each(["[".repeat(100_000), `a: ${"[".repeat(100_000)}`, "- ".repeat(100_000)])("nesting %#", async (text) => {
    expect(await errorsOf(text)).toContain("nested deeper than the limit of 32");
  });

  test("aliases, by number and by what they expand to", async () => {
    expect(await errorsOf(`a: &a 1\nb: [${"*a,".repeat(1001)}]`)).toContain("too many aliases");
    const levels = Array.from(
      { length: 9 },
      (_, level) => `l${level + 1}: &l${level + 1} [${`*l${level},`.repeat(9)}]`,
    );
    expect(await errorsOf(["l0: &l0 x", ...levels].join("\n"))).toContain("too many aliases");
  });

  test("problems past the first hundred are counted", async () => {
    const lines = (await errorsOf({ isolatedPciDevices: Array(150).fill("x") })).split("\n");
    expect([lines.length, lines.at(-1)]).toEqual([101, "f: and 50 more errors"]);
  });
});

test("any value in any place loads or gets a config error", async () => {
  const slots = (node) =>
    node && typeof node === "object" ? Object.keys(node).flatMap((key) => [[node, key], ...slots(node[key])]) : [];
  const damage = fc.array(fc.tuple(fc.nat(), fc.jsonValue({ maxDepth: 2 })), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(damage, fc.nat(9), async (changes, form) => {
    const file = JSON.parse(example("laptop.json"));
    const places = slots(file);
    for (const [index, value] of changes) {
      const [owner, key] = places[index % places.length];
      owner[key] = value;
    }
    await load(form === 0 ? stringify(file) : JSON.stringify(file)).catch((error) => {
      expect(error.message).toMatch(/^f:\d+:\d+: error: /);
    });
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});
