import {
  appendFileSync,
  mkdirSync,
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
import { beforeEach, describe, expect, test, vi } from "vitest";
import { Choices } from "../../../src/state/choices.ts";
import { CHOICES_FORMAT } from "../../../src/state/choices-format.ts";
import { journalsIn, writeOrWarn } from "../../../src/state/journal.ts";
import { retryWrites } from "../../../src/state/save-later.ts";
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
  return () => {
    // A write that still waits would make the folder again.
    retryWrites();
    rmSync(folder, { recursive: true });
  };
});

const camera = usbDevice({ vendorId: "04f2", productId: "b751" });
const key = usbDevice({ sysName: "1-2", vendorId: "1050", productId: "0407", serial: "77" });
const card = pciDevice({ address: "0000:00:1f.3" });

/** Until the result is called, nothing can be written there. */
function fillDisk(file) {
  mkdirSync(`${file}.new/full`, { recursive: true });
  return () => rmSync(`${file}.new`, { recursive: true });
}

const keptAside = () =>
  readdirSync(folder).flatMap((name) => (name.includes("replaced") ? readFileSync(join(folder, name), "utf8") : []));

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

  test("a detach on a full disk is saved once there is room, with no further request", async () => {
    const makeRoom = fillDisk(path);
    expect(() => open().detach([camera])).toThrow(`cannot write ${path}`);
    retryWrites();
    makeRoom();
    await expect.poll(() => open().isDetached(camera)).toBe(true);
  });

  test("it outlives the daemon meanwhile, and does not come back after an attach", () => {
    const start = () => {
      const unsaved = journalsIn(join(folder, "run"), log)("unsaved");
      return new Choices(new FileStore(path, CHOICES_FORMAT, log, { unsaved }), () => []);
    };
    const makeRoom = fillDisk(path);
    expect(() => start().detach([camera])).toThrow("cannot write");
    const second = start();
    expect(second.isDetached(camera)).toBe(true);
    makeRoom();
    second.attach([camera], null);
    expect([start().isDetached(camera), keptAside()]).toEqual([false, []]);
  });

  test("a change is made to the file that another program has put there", () => {
    const choices = open();
    writeFileSync(path, text);
    choices.detach([key]);
    expect([camera, card, key].map((device) => open().isDetached(device))).toEqual([true, true, true]);
  });

  test.each(["{ half a file", '{"version": 2}'])("%j in its place is not used, but kept aside", (foreign) => {
    const store = new FileStore(path, CHOICES_FORMAT, log);
    const choices = new Choices(store, () => []);
    choices.detach([camera]);
    writeFileSync(path, foreign);
    expect(store.refresh()).toContain("is not used");
    choices.detach([key]);
    choices.detach([card]);
    expect([open().isDetached(camera), open().isDetached(key), keptAside()]).toEqual([true, true, [foreign]]);
  });

  test("a backup does not undo a detach that waits for room, and is kept aside", () => {
    const store = new FileStore(path, CHOICES_FORMAT, log);
    const makeRoom = fillDisk(path);
    expect(() => new Choices(store, () => []).detach([key])).toThrow("cannot write");
    writeFileSync(path, text);
    expect(store.refresh()).toContain("not saved yet");
    makeRoom();
    retryWrites();
    expect([open().isDetached(key), keptAside()]).toEqual([true, [text]]);
  });
});

test("restored answers are read at a reload, and before a change", () => {
  const changed = vi.fn();
  const store = new FileStore(path, ANSWERS_FORMAT, log, { changed });
  const answers = new SavedAnswers(store);
  const loan = { verdict: "allow", scope: "device", permanent: true, vm: "work", loan: true };
  answers.remember(key, loan);
  const backup = readFileSync(path);
  const loseAndRestore = () => {
    answers.forget(answers.find(key).id);
    writeFileSync(path, backup);
  };
  loseAndRestore();
  expect([store.refresh(), answers.find(key)?.vm, changed.mock.calls.length]).toEqual([null, "work", 1]);
  loseAndRestore();
  answers.remember(camera, loan);
  expect(JSON.parse(readFileSync(path, "utf8")).answers.map(({ serial }) => serial)).toEqual(["77", null]);
});

test("enrolling is remembered through other changes, and overrides no answer", () => {
  const open = () => new SavedAnswers(new FileStore(path, ANSWERS_FORMAT, log));
  const block = { verdict: "block", scope: "device", permanent: true, vm: null };
  open().remember(key, block);
  expect(open().isEnrolled).toBe(false);
  open().enrol([key, camera]);
  expect(open().all()).toMatchObject([{ verdict: "block" }, { verdict: "allow", enrolled: true }]);
  open().remember(key, block);
  expect(open().isEnrolled).toBe(true);
  open().enrol(null);
  expect([open().isEnrolled, open().all().length]).toEqual([false, 2]);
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

  test("saves a note once there is room, but not a record that had to come before its change", () => {
    open().set("old", 1);
    const journal = open();
    const makeRoom = fillDisk(join(folder, "notes.jsonl"));
    writeOrWarn(log, () => journal.set("note", 2));
    writeOrWarn(log, () => journal.delete("old"));
    expect(() => journal.set("record", 3)).toThrow("cannot write");
    makeRoom();
    retryWrites();
    expect([journal.entries(), open().entries()]).toEqual([[["note", 2]], [["note", 2]]]);
  });

  test("drops a write that was cut short, and nothing before or after it", () => {
    open().set("before", 1);
    appendFileSync(join(folder, "notes.jsonl"), '["torn", {"a');
    open().set("after", 2);
    expect(Object.fromEntries(open().entries())).toEqual({ before: 1, after: 2 });
  });
});
