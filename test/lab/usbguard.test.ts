// Debian's USBGuard and the daemon take turns on the same devices, and the kernel says what each of them let in.
import { afterAll, beforeAll, expect, test } from "vitest";
import { type Daemon, type GadgetOptions, type UsbDevice, useLab, waitFor } from "./harness/index.ts";

const lab = useLab({ shared: true });

const folder = "/run/lab/usbguard";
const conf = `${folder}/daemon.conf`;

/** By port. QEMU gives twins the same serial number only when it is told to. */
const EMULATED = {
  1: ["hub"],
  1.1: ["kbd", "twin"],
  1.2: ["kbd", "twin"],
  1.3: ["mouse", "m1"],
  1.4: ["hub"],
  "1.4.1": ["kbd", "deep"],
  "1.4.2": ["tablet", "t1"],
  2: ["hub"],
  2.1: ["mouse", "m1"],
  2.2: ["kbd", "AB 12/3"],
  3: ["kbd", "twin"],
  4: ["kbd", "twin"],
  5: ["mouse", "m2"],
  6: ["tablet", "t2"],
  7: ["storage", "s1"],
};
/** These come after USBGuard has generated its policy. */
const LATE = { 2.3: ["kbd", "late"], 8: ["kbd", "twin"], 9: ["mouse", "m2"], 10: ["tablet", "t3"] };

const GADGETS: Omit<GadgetOptions, "vendorId">[] = [
  { productId: "0001", product: 'Tåst "1" \\ ', serial: "a,b", interfaces: ["08:06:50", "03:01:01"] },
  { productId: "0002", product: "Combo", serial: " ", interfaces: ["03:01:01", "08:06:50"], speed: "super" },
  { productId: "0003", interfaces: ["ff:01:01/ff:01:01", "fe:01:00"] },
  { productId: "0004", product: "Combo", interfaces: ["ff:01:01", "fe:01:00"] },
];

/** By design, hubs are always let in, so each policy tells USBGuard to do the same. */
const HUBS = "allow with-interface equals { 09:00:* }\n";

const devices: UsbDevice[] = [];
const names = () => devices.map(({ sysName }) => sysName);
const policies: Record<string, { rules: string; implicit: string; allowed: string[] }> = {};
let listed: Record<string, { hash: string; parent_hash: string; connect_type: string }>;
let daemon: Daemon;

function writtenPolicies(hashOf: (sysName: string) => string): Record<string, [rules: string, implicit: string]> {
  return {
    "all-of and equals-ordered": [
      `reject via-port "9-9"
       block with-interface equals-ordered { 03:01:* 08:*:* }
       allow with-interface all-of { 03:*:* 08:06:50 } label "composite"
       allow id all-of { 0627:* *:* } serial all-of { "twin" "twin" } via-port equals-ordered { "1-3" }
       allow with-interface equals-ordered { ff:*:* ff:01:01 fe:01:00 } # an alternate setting counts`,
      "block",
    ],
    "one-of and none-of": [
      `block parent-hash "${hashOf("1-1.4")}" serial none-of { "t1" }
       block id one-of { 1209:0002 46f4:* } name one-of { "Combo" "QEMU USB HARDDRIVE" }
       block with-interface one-of { 03:01:02 fe:*:* } via-port none-of { "1-5" } name none-of { "" }
       block with-interface none-of { 03:01:* ff:*:* } parent-hash none-of { "${hashOf("1-1.4")}" }
       block serial one-of { "AB 12/3" "a,b" }`,
      "allow",
    ],
    "equals and match-all": [
      `block hash one-of { "${hashOf("1-1.3")}" "${hashOf("1-6")}" } if one-of { false !false }
       allow with-interface { 08:*:* 03:01:01 } name "T\\xc3\\xa5st \\"1\\" \\\\ "
       allow with-interface equals { fe:*:* ff:*:* } serial ""
       allow id match-all { 46f4:0001 1209:* }
       allow 1209:* serial " " if false
       allow serial { "twin" "late" }
       block with-connect-type none-of { "unknown" "hotplug" }
       allow with-interface match-all { 03:01:02 03:00:* 08:*:* }`,
      "block",
    ],
  };
}

async function allowed(): Promise<string[]> {
  const values = await Promise.all(devices.map(({ sysPath }) => lab.attribute(`${sysPath}/authorized`)));
  return names().filter((_, index) => values[index] === "1");
}

async function install(rules: string, implicit: string): Promise<void> {
  await lab.writeFile(`${folder}/rules.conf`, rules, 0o600);
  const settings = [`RuleFile=${folder}/rules.conf`, `ImplicitPolicyTarget=${implicit}`, "IPCAllowedUsers=root"];
  await lab.writeFile(conf, `${settings.join("\n")}\n`, 0o600);
}

/** Resolves to its list of devices, which it gives only once it has dealt with all of them. */
async function runUsbguard(): Promise<string> {
  const usbguard = await lab.spawn(["usbguard-daemon", "-k", "-c", conf]);
  const list = await waitFor("USBGuard to list the devices", async () => {
    if (!usbguard.running()) throw new Error(`USBGuard has ended: ${JSON.stringify(usbguard.output)}`);
    return (await lab.exec(["usbguard", "list-devices"])).stdout;
  });
  await usbguard.kill();
  return list;
}

async function plug(ports: object): Promise<void> {
  for (const [port, [kind, serial]] of Object.entries(ports).sort(([a], [b]) => a.length - b.length)) {
    devices.push(await lab.plugUsb(kind, { port, serial }));
  }
}

async function apply(config: string): Promise<void> {
  if (!daemon) {
    daemon = await lab.startDaemon({ config, configName: "config.yaml" });
    return;
  }
  await daemon.writeConfig(config);
  expect(await lab.api({ action: "reload" })).toMatchObject({ result: "ok" });
}

beforeAll(async () => {
  // Only authorization is compared, and to bind two dozen drivers at each turn would take most of the time.
  await lab.run("for driver in usbhid usb_storage uas; do echo blacklist $driver; done > /run/lab/drivers.conf");
  await lab.run("mkdir -p /run/modprobe.d; ln -s /run/lab/drivers.conf /run/modprobe.d/; udevadm control --reload");
  await plug(EMULATED);
  for (const gadget of GADGETS) devices.push(await lab.plugGadget({ vendorId: "1209", ...gadget }));
  const generated = `${await lab.run(["usbguard", "generate-policy"])}\n`;
  await plug(LATE);

  await install(generated, "block");
  const field = (line: string, name: string) => new RegExp(` ${name} "([^"]*)"`).exec(line)?.[1];
  listed = Object.fromEntries(
    (await runUsbguard()).split("\n").map((line) => [
      field(line, "via-port"),
      {
        hash: field(line, "hash"),
        parent_hash: field(line, "parent-hash"),
        connect_type: field(line, "with-connect-type"),
      },
    ]),
  );
  policies["generate-policy"] = { rules: generated, implicit: "block", allowed: await allowed() };
  for (const [name, [rules, implicit]] of Object.entries(writtenPolicies((sysName) => listed[sysName].hash))) {
    // This version of USBGuard refuses an indented rule.
    const text = HUBS + rules.replace(/^ +/gm, "");
    await install(text, implicit);
    await runUsbguard();
    policies[name] = { rules: text, implicit, allowed: await allowed() };
  }
});

afterAll(() => lab.run("rm -f /run/modprobe.d/drivers.conf; udevadm control --reload"));

test("doctor finds a running USBGuard", async () => {
  const usbguard = await lab.spawn(["usbguard-daemon", "-k", "-c", conf]);
  const findings = JSON.parse((await lab.exec("vhotplug doctor --json")).stdout);
  await usbguard.kill();
  expect(findings.find(({ check }) => check === "usbguard").message).toContain(`running (pid ${usbguard.pid})`);
});

test.each(["generate-policy", ...Object.keys(writtenPolicies(() => ""))])(
  "the same verdicts under %s",
  async (name) => {
    const policy = policies[name];
    expect(policy.allowed.length).toBeGreaterThan(5);
    expect(policy.allowed.length).toBeLessThan(devices.length);
    expect(await allowed()).not.toEqual(policy.allowed);
    await install(policy.rules, policy.implicit);
    await apply(await lab.run(["vhotplug", "import", "usbguard", conf]));
    await expect.poll(allowed).toEqual(policy.allowed);
  },
);

test("inspect and explain show the hashes that USBGuard computes", async () => {
  const expected = names().map((name) => expect.objectContaining({ sys_name: name, ...listed[name] }));
  expect(expected).toHaveLength(23);
  const inspected = await Promise.all(names().map((name) => lab.api({ action: "usb_inspect", device: name })));
  expect(inspected.map(({ usb_device }) => usb_device)).toEqual(expected);
  const explained = JSON.parse(await lab.run("vhotplug explain --json -c /opt/vhotplug/examples/harmless.yaml"));
  expect(explained).toEqual(expect.arrayContaining(expected));
});

test("init --authorize lets in what is connected, also after a replug, and no look-alike", async () => {
  await apply(await lab.run("vhotplug init --authorize"));
  await expect.poll(allowed).toEqual(names());

  const index = Object.keys(EMULATED).length;
  await devices[index].unplug();
  const impostor = await lab.plugGadget({ vendorId: "1209", ...GADGETS[0], interfaces: ["03:01:01", "08:06:50"] });
  const state = async () => (await lab.api({ action: "usb_inspect", device: impostor.sysName })).device?.state;
  await expect.poll(state).toBe("blocked");
  expect(await lab.attribute(`${impostor.sysPath}/authorized`)).toBe("0");
  await impostor.unplug();
  await lab.plugGadget({ vendorId: "1209", ...GADGETS[0] });
  await expect.poll(allowed).toEqual(names());
});
