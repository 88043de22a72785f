import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { guardSettingsIn } from "../../../src/daemon/start/refused-start.ts";
import { scratchFolder } from "../../fakes/device-files.ts";

function settingsIn(text) {
  const path = join(scratchFolder(), "config");
  writeFileSync(path, text);
  return guardSettingsIn(path);
}

test.each([
  ["usbAuthorization: {enable: true}\nnotes: 7", true],
  ["usbAuthorisation: {enabled: Yes}", true],
  ["usbAuthorization: true", true],
  ["usbAuthorization:\n\u00a0\u00a0enable: true", true],
  ['{"usbAuthorization": {"disable": false}, "vms": 7}', true],
  ['{"usbAuthorization": {"enable": true}, "vms": [', true],
  ["notes: 7", false],
  ["usbAuthorization: {enable: no, hostAllow: [{enable: true}]}", false],
  ['{"usbAuthorization": {"enable": null}, "vms": 7}', false],
  ['{"_usbAuthorization": {"enable": true}, "vms": 7}', false],
  ["# usbAuthorization:\n#   enable: true\nvms: [", false],
  ["", false],
])("the refused file %j had USB guarded: %s", (text, guardsUsb) => {
  expect(settingsIn(text)).toEqual({ guardsUsb });
});

test("the earlier USB settings are recorded where the mended config will look for them", () => {
  expect(settingsIn("general: {runtimeDir: /run/x}\nnotes: 7").runtimeDir).toBe("/run/x");
});
