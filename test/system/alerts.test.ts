// Prometheus's own promtool checks the metrics and the example alerts, and evaluates the alerts on real samples.
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { Collector } from "../../src/metrics/collector.ts";
import { scratchFolder } from "../fakes/device-files.ts";
import { usbDevice } from "../fakes/devices.ts";
import { createWorld } from "../fakes/world.ts";

const RULES = resolve("examples/prometheus-alerts.yml");
const promtool = (args, input = "") => execFileSync("promtool", args, { input, encoding: "utf8" });

test("the example alerts fire for a device that is missing or kept out, and a VM that is gone, but not for a replug", async () => {
  const world = await createWorld({});
  onTestFinished(() => world.close());
  const collector = new Collector(world.control);
  world.discover({ haos: "A" });
  const stick = await world.plug(usbDevice({ vendorName: null, productName: 'Con"Bee', serial: "Z1" }));
  await world.vm("haos").start();
  await world.control.lend(stick.id, "haos", true);
  const attached = collector.text(false);
  await world.control.detach(stick.id);
  const keptOut = collector.text(false);
  world.vm("haos").freeze();
  world.vm("haos").hint();
  await expect.poll(() => world.control.vms()[0].state).toBe("unresponsive");
  const vmIsFrozen = collector.text(false);
  await world.vm("haos").stop();
  await expect.poll(() => world.control.vms()[0].state).toBe("down");
  const vmIsOff = collector.text(false);
  const peerIsLost = vmIsOff.replaceAll('type="libvirt"', 'type="remote"');
  world.unplug(stick);
  const missing = collector.text(false);
  world.discover({});
  const orphaned = collector.text(false);
  promtool(["check", "metrics"], missing);

  const lasting = [missing, keptOut, orphaned, vmIsOff, peerIsLost, attached, vmIsFrozen].flatMap((text) =>
    Array(6).fill(text),
  );
  const minutes = [attached, missing, missing, attached, ...lasting];
  const samples = minutes.map((text) => new Map(text.match(/^vhotplug.*/gm).map((line) => line.split(/ (?=\S+$)/))));
  const input_series = [...new Set(samples.flatMap((sample) => [...sample.keys()]))].map((series) => ({
    series,
    values: samples.map((sample) => sample.get(series) ?? "stale").join(" "),
  }));
  const labels = { loan: world.control.loans()[0].loan.id, device: 'Con"Bee', vm: "haos" };
  const firing = (state, summary) => [{ exp_labels: { ...labels, state }, exp_annotations: { summary } }];
  const waiting = firing("waiting", 'Con"Bee is not in haos, which is running or on another machine');
  const alert_rule_test = [
    ["8m", "LentDeviceMissing", []],
    ["9m", "LentDeviceMissing", firing("missing", 'Con"Bee, which is lent to haos, is not connected')],
    ["15m", "LentDeviceKeptOut", waiting],
    ["21m", "LoanHasNoVm", firing("orphaned", 'Con"Bee is lent to haos, but that VM is gone')],
    ["27m", "LentDeviceKeptOut", []],
    ["33m", "LentDeviceKeptOut", waiting],
    ["45m", "LentDeviceKeptOut", waiting],
  ].map(([eval_time, alertname, exp_alerts]) => ({ eval_time, alertname, exp_alerts }));
  const file = join(scratchFolder(), "test.json");
  writeFileSync(
    file,
    JSON.stringify({ rule_files: [RULES], tests: [{ interval: "1m", input_series, alert_rule_test }] }),
  );
  expect(promtool(["check", "rules", RULES])).toContain("5 rules found");
  expect(promtool(["test", "rules", file])).toContain("SUCCESS");
});
