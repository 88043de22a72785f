import { expect, test } from "vitest";
import { loanTo } from "../../../src/policy/answers.ts";
import { SavedAnswers } from "../../../src/state/saved-answers.ts";
import { usbDevice } from "../../fakes/devices.ts";
import { fakeSystem } from "../../fakes/system.ts";

test("a loan's VM is looked for by its identity, also without a config", async () => {
  const { system, write, findings } = fakeSystem();
  const saved = new SavedAnswers({ load: () => [], save() {} });
  saved.remember(usbDevice(), { ...loanTo("haos", true), vmIdentity: "A" });
  write("var/lib/vhotplug/vhotplug.state.answers", JSON.stringify({ version: 2, answers: saved.all() }));
  const withDomain = async (name, identity) => {
    system.listVms = async () => [{ name, type: "libvirt", identity }];
    return (await findings(undefined, "loans")).join();
  };
  expect(await withDomain("home", "A")).toMatch(/^ok .* is lent to home/);
  expect(await withDomain("haos", "B")).toMatch(/^warning .* that VM is gone => .*answers delete \w{8}/);
  system.listVms = async (warn) => {
    warn("cannot list the VMs");
    return [];
  };
  expect((await findings(undefined, "loans")).join()).toMatch(/^warning loans: cannot list the VMs/);
});

test("a VM on a paired machine is not gone", async () => {
  const { write, findings } = fakeSystem();
  const saved = new SavedAnswers({ load: () => [], save() {} });
  saved.remember(usbDevice(), loanTo("haos", true));
  write("var/lib/vhotplug/vhotplug.state.answers", JSON.stringify({ version: 2, answers: saved.all() }));
  const pair = { name: "server", direction: "to", id: "a".repeat(32), key: "b".repeat(64), vms: ["haos"] };
  write("var/lib/vhotplug/vhotplug.state.peers", JSON.stringify({ version: 1, pairs: [pair] }));
  expect((await findings(undefined, "loans")).join()).toMatch(/^ok .* is lent to haos/);
});
