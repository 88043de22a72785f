import {
  appendFileSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { beforeEach, describe, expect, test } from "vitest";
import { Choices } from "../../../src/state/choices.ts";
import { CHOICES_FORMAT } from "../../../src/state/choices-format.ts";
import { journalsIn } from "../../../src/state/journal.ts";
import { ANSWERS_FORMAT, SavedAnswers } from "../../../src/state/saved-answers.ts";
import { FileStore } from "../../../src/state/store.ts";
import { pciDevice, usbDevice } from "../../fakes/devices.ts";
import { memoryLog } from "../../fakes/memory.ts";

let folder: string;
let path: string;
let log: ReturnType<typeof memoryLog>;

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), "vhotplug-state-"));
  path = join(folder, "vhotplug.state");
  log = memoryLog();
  return () => rmSync(folder, { recursive: true });
});

const camera = usbDevice({ vendorId: "04f2", productId: "b751" });
const key = usbDevice({ sysName: "1-2", vendorId: "1050", productId: "0407", serial: "77" });
const card = pciDevice({ address: "0000:00:1f.3" });

describe("choices", () => {
  const open = () => new Choices(new FileStore(path, CHOICES_FORMAT, log), () => []);
  const PYTHON_FILE = {
    selected_vms: { "usb-1050:0407:77": "play", "usb-dead:beef:None": "work" },
    disconnected_devices: ["usb-04f2:b751:None", "pci-0000:00:1f.3"],
  };
  const text = JSON.stringify(PYTHON_FILE, null, 2);

  test.each([
    ["as it writes it", Buffer.from(text)],
    ["with a BOM and CRLF", Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`)],
    ["in UTF-16", Buffer.from(`\ufeff${text}`, "utf16le")],
  ])("the Python tool's file is picked up whole, %s", (_, bytes) => {
    writeFileSync(path, bytes);
    const choices = open();
    expect([camera, card, key].map((device) => choices.isDetached(device))).toEqual([true, true, false]);
    expect(choices.rememberedVm(key)).toBe("play");

    choices.attach([card], null);
    const expected = { ...PYTHON_FILE, version: 1, disconnected_devices: ["usb-04f2:b751:None"] };
    expect(JSON.parse(readFileSync(path, "utf8"))).toMatchObject(expected);
    expect(log.lines).toEqual([]);
  });

  test("format version 1 opens whole", () => {
    const sockets = { [camera.identity]: { selected: { b: "play" }, disconnected: [["a"]], spared: ["b"] } };
    writeFileSync(path, JSON.stringify({ version: 1, ...PYTHON_FILE, sockets }));
    const choices = open();
    const [first, second] = ["a", "b"].map((socket) => ({ ...camera, socket }));
    expect([choices.isDetached(first), choices.isDetached(second), choices.rememberedVm(second)]).toEqual([
      true,
      false,
      "play",
    ]);
  });

  test.each(["", "\0\0\0\0", '{"selected_vms": {', "[]", '{"disconnected_devices": 7}', '{"other": 1}'])(
    "a file damaged to %j is set aside and reported, and no detach is forgotten",
    (damage) => {
      open().detach([camera]);
      writeFileSync(path, damage);
      expect(open().isDetached(camera)).toBe(true);
      expect(log.lines[0]).toMatch(/^error .*vhotplug\.state is damaged/);
      const aside = readdirSync(folder).filter((name) => name.includes("damaged"));
      expect(aside.map((name) => readFileSync(join(folder, name), "utf8"))).toEqual([damage]);
      expect(JSON.parse(readFileSync(path, "utf8")).disconnected_devices).toEqual([camera.identity]);
    },
  );

  test("with no good copy, the detaches that can still be read are kept", () => {
    writeFileSync(path, text.slice(0, text.indexOf("pci-") + 6));
    expect(open().isDetached(camera)).toBe(true);
  });

  test("a link is written through, even before its target exists", () => {
    symlinkSync("persist/state", path);
    open().detach([camera]);
    expect(JSON.parse(readFileSync(join(folder, "persist/state"), "utf8")).disconnected_devices).toEqual([
      camera.identity,
    ]);
  });

  test("a newer version's file is refused and left as it is", () => {
    writeFileSync(path, '{"version": 2}');
    expect(open).toThrow("from a newer vhotplug");
    expect(readFileSync(path, "utf8")).toBe('{"version": 2}');
  });

  test("a write that fails is an error, and leaves the file and its copy as they were", () => {
    const choices = open();
    choices.detach([camera]);
    symlinkSync(join(folder, "missing", "draft"), `${path}.new`);
    expect(() => choices.attach([camera], null)).toThrow(`cannot write ${path}`);
    expect([choices.isDetached(camera), open().isDetached(camera)]).toEqual([true, true]);
    expect(readFileSync(`${path}.copy`, "utf8")).toBe(readFileSync(path, "utf8"));
  });
});

test("permanent answers are stored with mode 0640, and read back", () => {
  const open = () => new SavedAnswers(new FileStore(path, ANSWERS_FORMAT, log));
  open().remember(key, { verdict: "allow", scope: "device", permanent: true, vm: null });
  expect(statSync(path).mode & 0o777).toBe(0o640);
  expect(open().find(key)).toMatchObject({ verdict: "allow", serial: "77", hazards: ["keyboard"] });
  expect(open().find({ ...key, serial: "78" })).toBeUndefined();
});

describe("journal", () => {
  const open = () => journalsIn(folder, log)("notes");

  test("keeps the last value of each key, in a file that does not grow with its history", () => {
    const journal = open();
    journal.set("kept", "a\nb");
    for (let count = 0; count < 1000; count++) {
      journal.set("passing", count);
      journal.delete("passing");
    }
    expect(open().entries()).toEqual([["kept", "a\nb"]]);
    expect(readFileSync(join(folder, "notes.jsonl"), "utf8").split("\n").length).toBeLessThan(210);
  });

  test("drops a write that was cut short, and nothing before or after it", () => {
    open().set("before", 1);
    appendFileSync(join(folder, "notes.jsonl"), '["torn", {"a');
    open().set("after", 2);
    expect(Object.fromEntries(open().entries())).toEqual({ before: 1, after: 2 });
  });
});
