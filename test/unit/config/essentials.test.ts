import { expect, test } from "vitest";
import { readEssentials } from "../../../src/config/essentials.ts";
import { tempFile } from "./support.ts";

test.each([
  ["usbAuthorization: {enable: true}\nvms: 7", true],
  ["usbAuthorisation: {enabled: yes}\nvms: 7", true],
  ["usbAuthorization: {enable: ture}", true],
  ["usbAuthorization: true", true],
  ["usbAuthorization:\n- enable: true", true],
  ['{"usbAuthorization": {"disable": false}, "vms": 7}', true],
  ["usbAuthorization:\n\tenable: true", true],
  ['{"usbAuthorization": {"hostAllow": [{"enable": false}], "enable": true', true],
  ["vms: 7", false],
  ["usbAuthorization: {enable: false, hostAllow: 7}", false],
  ['{"usbAuthorization": {"enable": null}, "vms": 7}', false],
  ['{"_usbAuthorization": {"enable": true}, "vms": 7}', false],
  ['{"usbAuthorization": {"enable": false}, "vms": [', false],
  ["# usbAuthorization:\n#   enable: true\nvms: [", false],
])("%j asks for USB authorization: %s", async (text, authorization) => {
  expect(await readEssentials(tempFile(text))).toEqual({ authorization, runtimeDir: "/run/vhotplug" });
});

test.each([
  "general: {runtimeDir: /run/x}",
  "general:\n\truntimeDir: /run/x # here",
  '{"general": {"runtimeDir": "/run/x",',
])("%j names its runtimeDir", async (text) => {
  expect((await readEssentials(tempFile(text)))?.runtimeDir).toBe("/run/x");
});

test("a file that cannot be read says nothing", async () => {
  expect(await readEssentials("examples/none.yaml")).toBeNull();
});
