import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { keepCardList } from "../../../src/daemon/card-list.ts";
import { scratchFolder } from "../../fakes/device-files.ts";
import { pciDevice } from "../../fakes/devices.ts";
import { createWorld } from "../../fakes/world.ts";

const [returning, plain, foreign] = [1, 2, 3].map((n) => pciDevice({ address: `0000:0${n}:00.0`, iommuGroup: n }));
const RULES = {
  vms: [{ name: "work", type: "libvirt" }],
  pciPassthrough: [
    { targetVm: "work", returnToHost: true, allow: [{ address: returning.address }] },
    { targetVm: "work", allow: [{ address: plain.address }] },
  ],
};

async function start() {
  const folder = scratchFolder();
  vi.stubEnv("VHOTPLUG_ACCEPTED_DIR", folder);
  const before = (initial) => [returning, plain, foreign].map((card) => initial.plug(card));
  const world = await createWorld(RULES, { before });
  onTestFinished(() => void world.close());
  keepCardList(world.control, () => world.config, world.log);
  const reload = (api) => world.reload({ ...RULES, general: { api } });
  return { reload, read: (name) => readFileSync(join(folder, name), "utf8") };
}

test("the hook learns of our cards, and of a socket that has moved", async () => {
  const { reload, read } = await start();
  await reload({ unixSocket: "/run/api.sock" });
  expect([read("cards"), read("api-socket")]).toEqual([`${returning.address}\n${plain.address}\n`, "/run/api.sock\n"]);
});

test.each([{ enable: false }, { transports: ["tcp"] }])(
  "with %j the hook cannot ask, so it stops only a domain that would take a card from the desktop",
  async (api) => {
    const { reload, read } = await start();
    await reload(api);
    expect(read("cards")).toBe(`${returning.address}\n`);
  },
);
