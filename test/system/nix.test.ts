// What Nix can tell without nixpkgs. docs/reference/installation.md says what that leaves out.
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { describe, expect, test } from "vitest";
import { parse } from "yaml";
import { needsOf } from "../../src/doctor/needs.ts";
import { toConfig } from "../fakes/world.ts";

const root = fileURLToPath(new URL("../..", import.meta.url));
const read = (path) => readFileSync(`${root}/${path}`, "utf8");
const filesIn = (folder) => readdirSync(`${root}/${folder}`).map((name) => `${folder}/${name}`);

function nix(args, env = {}) {
  const options = { cwd: root, encoding: "utf8", stdio: "pipe", env: { ...process.env, ...env } };
  return execFileSync("nix-instantiate", ["--store", "dummy://", ...args], options);
}

/** The expression sees `input` under that name. */
function evaluate(expression, input = null) {
  const text = `let input = builtins.fromJSON (builtins.getEnv "INPUT"); in ${expression}`;
  return JSON.parse(nix(["--eval", "--strict", "--json", "--expr", text], { INPUT: JSON.stringify(input) }));
}

const readUnit = (text) => evaluate("import ./nix/read-unit.nix input", text);
const needs = (config) => evaluate("import ./nix/needs.nix input", config);

test.each(["flake.nix", ...filesIn("nix").filter((file) => file.endsWith(".nix"))])(
  "%s parses, has no unknown name and names only files that exist",
  (file) => {
    const paths = nix(["--parse", file]).split(root).slice(1);
    expect(paths.map((rest) => /^[\w./-]*/.exec(rest)[0]).filter((path) => !existsSync(root + path))).toEqual([]);
  },
);

test("the flake has the outputs that configurations import", () => {
  const outputs = evaluate(`
    let outputs = (import ./flake.nix).outputs { self = outputs; nixpkgs = { }; };
    in [ (toString outputs.nixosModules.default) (builtins.attrNames (outputs.overlays.default { } { })) ]`);
  expect(outputs).toEqual([`${root}nix/module.nix`, ["vhotplug"]]);
});

const UNITS = filesIn("systemd").filter((file) => file.endsWith(".service"));

test.each(UNITS)("every setting of %s reaches NixOS", (file) => {
  const { unitConfig, serviceConfig, ...options } = readUnit(read(file));
  const ownOptions = Object.entries(options).map(([name, value]) => [
    name[0].toUpperCase() + name.slice(1),
    [value].flat().join(" "),
  ]);
  const settings = [...ownOptions, ...Object.entries(unitConfig), ...Object.entries(serviceConfig)];
  const lines = settings.filter(([, value]) => value !== "").map(([key, value]) => `${key}=${value}`);
  expect(lines.sort()).toEqual(
    read(file)
      .match(/^\w+=.*/gm)
      .sort(),
  );
  expect(serviceConfig.Type).toBe("notify");
});

test("the module gives libvirt the packages' hook, and makes the group", () => {
  const { hook, groups } = evaluate(`
    let
      module = import ./nix/module.nix {
        config = { services.vhotplug.package = "/vhotplug"; systemd.package = "/systemd"; };
        pkgs = { coreutils = "/coreutils"; writeShellScript = _name: text: text; };
        lib = {
          mkMerge = builtins.head;
          mkIf = _condition: value: value;
          makeBinPath = packages: builtins.concatStringsSep ":" (map (package: package + "/bin") packages);
        };
      };
    in { hook = module.config.virtualisation.libvirtd.hooks.qemu.vhotplug; inherit (module.config.users) groups; }`);
  expect(hook).toBe(`PATH=/vhotplug/bin:/coreutils/bin:/systemd/bin\n${read("packaging/libvirt-hook")}\n`);
  expect(groups).toEqual({ vhotplug: {} });
});

test.each(["Restart=no\nRestart=always", "ExecStart=one \\\ntwo"])("a unit with %j is refused", (lines) => {
  expect(() => readUnit(`[Service]\n${lines}\n`)).toThrow("each setting must be one Key=value line");
});

test.each(filesIn("examples").filter((file) => !file.includes("prometheus")))(
  "%s gets the kernel modules that doctor looks for",
  async (file) => {
    const config = parse(read(file));
    const { vfio, pciback, usbip, vsock } = needsOf(await toConfig(config));
    const modules = { "vfio-pci": vfio, "xen-pciback": pciback, "usbip-host": usbip, vhost_vsock: vsock };
    expect(needs(config).kernelModules).toEqual(Object.keys(modules).filter((name) => modules[name]));
  },
);

test("nothing is loaded for what is absent, null or disabled", () => {
  const vms = [
    { name: "a", type: "qemu", usbip: null },
    { name: "b", type: "xen", enable: false },
  ];
  const nothing = { kernelModules: [], packages: [] };
  expect(needs({})).toEqual(nothing);
  expect(needs({ vms: null, general: null, isolatedPciDevices: null })).toEqual(nothing);
  expect(needs({ vms, general: { api: null }, pciPassthrough: [{ targetVm: "a", disable: true }] })).toEqual(nothing);
});

test("each hypervisor's programs are provided, unless the config names its own", () => {
  const vms = ["libvirt", "xen", "crosvm"].map((type) => ({ name: type, type }));
  expect(needs({ vms }).packages).toEqual(["config.virtualisation.xen.package", "pkgs.util-linux", "pkgs.crosvm"]);
  expect(needs({ vms: vms[2], general: { crosvm: "/opt/crosvm" } }).packages).toEqual([]);
});

function lockedPackages(cpu, withDevTools) {
  const lock = "builtins.fromJSON (builtins.readFile ./package-lock.json)";
  const input = { cpu, withDevTools, libc: "glibc" };
  return Object.values(evaluate(`import ./nix/locked-packages.nix (input // { lock = ${lock}; })`, input));
}

describe.each(["x64", "arm64"])("on %s", (cpu) => {
  const runtime = [
    ...Object.keys(JSON.parse(read("package.json")).dependencies),
    `@koromix/koffi-linux-${cpu}`,
    `@node-usb/usb-linux-${cpu}-gnu`,
  ];

  test("the lockfile gives a hash for every package of a builder, and for no other machine's", () => {
    const packages = lockedPackages(cpu, true);
    const names = packages.map(({ name }) => name);
    expect(names).toEqual(expect.arrayContaining([...runtime, "tsx", `@esbuild/linux-${cpu}`]));
    expect(names.filter((name) => /musl|darwin|win32|riscv/.test(name))).toEqual([]);
    for (const { integrity } of packages) expect(integrity).toMatch(/^sha512-/);
  });

  test("a target gets its own native modules, and no build tools", () => {
    const names = lockedPackages(cpu, false).map(({ name }) => name);
    expect(names).toEqual(expect.arrayContaining(runtime));
    expect(names.filter((name) => /esbuild|tsx|vitest/.test(name))).toEqual([]);
    expect(names.filter((name) => /linux/.test(name) && !name.includes(cpu))).toEqual([]);
  });
});
