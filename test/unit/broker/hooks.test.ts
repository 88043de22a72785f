import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { hookRunner } from "../../../src/broker/actual/hooks.ts";
import { Failure } from "../../../src/common/failure.ts";
import { memoryLog } from "../../fakes/memory.ts";
import { KEYBOARDS, keyboard, pass, plug, restart, stick, useWorlds, VMS } from "./support.ts";

describe("order", () => {
  const open = useWorlds();
  const config = {
    usbPassthrough: [
      { ...KEYBOARDS, hook: "/bin/hook" },
      { targetVm: "work", allow: [{ interfaceClass: 8 }] },
    ],
  };

  /** `behaviours` stand in for the hook, by action. */
  async function recorded(behaviours = {}) {
    const world = await open(config);
    const steps = [];
    world.host.observe = (change, _, options) => options?.live || steps.push(change);
    world.vm("work").observe = (change) => steps.push(change);
    world.hook = async ({ action }) => {
      steps.push(action);
      await behaviours[action]?.();
    };
    return { world, steps: () => steps.join(" ") };
  }

  const fail = () => Promise.reject(new Error("usbmuxd will not stop"));
  const hangOnce = () => {
    const calls = [new Promise(() => {})];
    return () => calls.pop();
  };

  test("success", async () => {
    const { world, steps } = await recorded();
    await world.control.detach((await plug(world, keyboard())).id);
    expect(steps()).toBe("prepare take add attach detach remove release unprepare");
  });

  test("an attach that waits its turn runs the hook that a reload has given its rule meanwhile", async () => {
    const { world, steps } = await recorded();
    await world.reload({ vms: VMS, usbPassthrough: [KEYBOARDS, config.usbPassthrough[1]] });
    world.vm("work").freeze();
    await plug(world, stick());
    const device = await plug(world, keyboard());
    const reload = world.reload({ vms: VMS, ...config });
    await pass();
    world.vm("work").thaw();
    await Promise.all([reload, pass(10_000)]);
    expect(world.vm("work").holds()).toContain(device.id);
    expect(steps()).toMatch(/prepare add attach$/);
  });

  test.each([
    ["prepare", "prepare unprepare"],
    ["add", "prepare take add remove release unprepare"],
  ])("a failed %s stops the attach, is undone and shows as the reason", async (action, expected) => {
    const { world, steps } = await recorded({ [action]: fail });
    const device = await plug(world, keyboard());
    await pass(60_000);
    expect(steps()).toBe(expected);
    expect(world.view(device)).toMatchObject({ state: "failed", reason: "usbmuxd will not stop" });
  });

  test("a refused attach is undone, and a failed remove does not stop that", async () => {
    const { world, steps } = await recorded({ remove: fail });
    world.vm("work").refusals = [new Failure("unsupported", "no controller")];
    await plug(world, keyboard());
    expect(steps()).toBe("prepare take add remove release unprepare");
  });

  test.each([
    ["prepare", "prepare unprepare"],
    ["add", "prepare take add remove release unprepare"],
  ])("a crash during %s is undone by the next daemon, which then starts over", async (action, undone) => {
    const { world, steps } = await recorded({ [action]: hangOnce() });
    await plug(world, keyboard());
    await restart(world);
    expect(steps()).toBe(`${undone} prepare take add attach`);
  });

  test("a restart runs no hook for a live device, and the undoing ones for a device that left meanwhile", async () => {
    const { world, steps } = await recorded();
    const device = await plug(world, keyboard());
    await restart(world);
    expect(steps()).toBe("prepare take add attach");
    world.close();
    world.unplug(device);
    await restart(world);
    expect(steps()).toBe("prepare take add attach detach remove release unprepare");
  });

  test("a slow hook holds up only its own device", async () => {
    const { world } = await recorded({ prepare: hangOnce() });
    await plug(world, keyboard());
    const other = await plug(world, stick());
    expect(world.vm("work").holds()).toEqual([other.id]);
  });
});

describe("program", () => {
  function hook(script, timeoutSeconds = 20) {
    const folder = mkdtempSync(join(tmpdir(), "vhotplug-hook-"));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const program = join(folder, "my hook; true");
    writeFileSync(program, `#!/bin/sh\ncd "${folder}"\n${script}\n`, { mode: 0o755 });
    const log = memoryLog();
    const run = (device = keyboard()) => hookRunner(() => timeoutSeconds, log)({ program, vm: "work" }, "add", device);
    return { folder, program, log, run };
  }

  test("gets its action as the argument and the device's text as plain variables", async () => {
    const { folder, run } = hook(
      'printf "%s\\n" "$#" "$1" "$VHOTPLUG_VM" "$VHOTPLUG_VENDOR_ID" "$VHOTPLUG_SERIAL" > seen',
    );
    await run(keyboard({ serial: "$(id)\0\n" }));
    expect(readFileSync(join(folder, "seen"), "utf8")).toBe("1\nadd\nwork\n046d\n$(id)\\u0000\\u000a\n");
  });

  test("has its output logged, and its last line in the failure", async () => {
    const { program, log, run } = hook("echo stopping; echo still busy >&2; exit 3");
    await expect(run()).rejects.toMatchObject({
      code: "hook_failed",
      message: `hook ${program} add exited with 3: still busy`,
    });
    expect(log.lines).toContain(`info hook ${program} add: stopping`);
  });

  test("is ended when it takes too long", async () => {
    await expect(hook("exec tail -f /dev/null", 0.05).run()).rejects.toThrow("did not finish in 0.05 s");
  });

  test("is named when it does not exist", async () => {
    const { program, run } = hook("");
    rmSync(program);
    await expect(run()).rejects.toMatchObject({ code: "hook_failed", message: expect.stringContaining(program) });
  });
});
