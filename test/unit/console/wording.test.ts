import { expect, test } from "vitest";
import { deviceStatus, usbDetails } from "../../../src/api/protocol/wire.ts";
import { parseConfig } from "../../../src/config/load.ts";
import { forReader, ruleText } from "../../../src/console/wording.ts";
import { decide } from "../../../src/policy/decide.ts";
import { usbDevice } from "../../fakes/devices.ts";

test.each([
  ["the user detached it", "you detached it"],
  ["the user always allows this model (answer 0a1b2c3d)", "you always allow this model"],
  ['it matches usbPassthrough[2] "For the user "', 'it matches the rule "For the user "'],
  ["a loan would take both; use --scope socket", "a loan would take both; let the loan cover this socket"],
  ["it matches blockPassthrough[0]", "it matches disk rule 1"],
  ["it matches usbAuthorization.hostDeny[1]", "it matches entry 2 of hostDeny"],
])("%s reads as %s", (reason, shown) => {
  expect(forReader(reason)).toBe(shown);
});

test.each([
  [{ serial: "0012.+" }, { serial: "0012AB" }],
  [{}, { sysName: "1-2" }],
])("the rule that is shown for %j passes check, and takes that device alone", async (facts, twinFacts) => {
  const device = usbDevice({ ...facts, product: 'x"\ngeneral: 1 #' });
  const status = deviceStatus({ device, verdict: { to: "host" } });
  const text = `${ruleText(status, usbDetails(device), "no: 1")}\ngeneral: { discoverVms: true }`;
  const { config, warnings } = await parseConfig(text, "config.yaml", { pedantic: true });
  const verdicts = [device, usbDevice(twinFacts)].map((one) => decide(config.policy, one, { protection: () => null }));
  expect([warnings, verdicts]).toMatchObject([[], [{ vms: ["no: 1"] }, { to: "host" }]]);
});
