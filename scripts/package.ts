// Builds the packages that packaging/nfpm.yaml describes.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { gzipSync } from "node:zlib";
import { parse } from "yaml";
import { version } from "../package.json";
import { SCRIPTS } from "../src/cli/client/completion.ts";
import { messageOf } from "../src/common/failure.ts";
import { findProgram } from "../src/common/run.ts";
import { ROOT } from "./generate.ts";

const NFPM = "github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.45.2";
const FORMATS = ["deb", "rpm", "archlinux"];
/** By Debian's name, each with npm's name and ELF's number. */
const PROCESSORS = { amd64: { cpu: "x64", machine: 62 }, arm64: { cpu: "arm64", machine: 183 } };
const INSTALLED = "/usr/lib/vhotplug";
/** Of the npm packages, only what runs is shipped, and the licences. */
const NEEDED = /\.([cm]?js|json|node)$|\/licen[cs]e[^/]*$/i;
const NOT_NEEDED =
  /\/(\.[^/]+|tests?|docs|benchmarks?|examples?|browser|vendor|musl_\w+|src\/koffi\/src\/trampolines\.cjs|bin\.m?js|cnoke\.cjs)(\/|$)/;

type Arch = keyof typeof PROCESSORS;

const { values: options } = parseArgs({
  options: {
    format: { type: "string", multiple: true, default: FORMATS },
    arch: { type: "string", multiple: true },
    node: { type: "string" },
    /** A finished build, in place of a new one. */
    dist: { type: "string" },
    outdir: { type: "string", default: join(ROOT, "release") },
  },
});

const read = (...path: string[]): string => fs.readFileSync(resolve(ROOT, ...path), "utf8");

const DESCRIPTION = parse(read("packaging/nfpm.yaml"));

function write(path: string, data: string | Buffer, mode = 0o644): void {
  fs.mkdirSync(dirname(path), { recursive: true });
  fs.writeFileSync(path, data, { mode });
}

function filesIn(folder: string): string[] {
  const names = fs.readdirSync(folder, { recursive: true, encoding: "utf8" });
  return names.filter((name) => fs.lstatSync(join(folder, name)).isFile());
}

function run(cwd: string, [program = "", ...args]: string[]): void {
  execFileSync(program, args, { cwd, stdio: ["ignore", "ignore", "inherit"] });
}

function oneOf<T extends string>(flag: string, given: string[], known: T[]): T[] {
  const unknown = given.find((value) => !known.includes(value as T));
  if (unknown !== undefined) throw new Error(`--${flag} takes ${known.join(", ")}, not "${unknown}"`);
  return given as T[];
}

/** Throws unless it is a Node that can be carried along. */
function archOfNode(path: string): Arch {
  const program = fs.readFileSync(path);
  const machine = program.subarray(0, 4).toString("latin1") === "\x7fELF" && program.readUInt16LE(18);
  const arch = (Object.keys(PROCESSORS) as Arch[]).find((name) => PROCESSORS[name].machine === machine);
  if (!arch) throw new Error(`${path} is not a Linux program for x86-64 or arm64`);
  if (program.subarray(0, 2 ** 20).includes("\0libnode.so")) {
    throw new Error(`${path} needs its libnode.so; take a Node that is one file, as those of nodejs.org are`);
  }
  if (PROCESSORS[arch].cpu !== process.arch) return arch;
  const said = execFileSync(resolve(path), ["--version"], { encoding: "utf8" }).trim();
  const [, major = 0, minor = 0] = (/^v(\d+)\.(\d+)\./.exec(said) ?? []).map(Number);
  if (major * 1000 + minor < 20_019) throw new Error(`${path} is not Node 20.19 or later: it says "${said}"`);
  return arch;
}

/** What is the same for every processor. */
function layOut(stage: string, dist: string): void {
  const copy = (from: string, to: string): void =>
    fs.cpSync(resolve(ROOT, from), join(stage, to), { recursive: true, filter: (path) => !path.endsWith(".cache") });
  for (const name of fs.readdirSync(dist)) {
    if (!["man", "types"].includes(name)) copy(join(dist, name), `lib/dist/${name}`);
  }
  copy("packaging", "packaging");
  copy("packaging/vhotplug-setup", "lib/packaging/vhotplug-setup");
  copy("schemas", "share/schemas");
  for (const name of ["docs", "examples", "README.md", "CHANGELOG.md"]) copy(name, `doc/${name}`);

  const node = `${INSTALLED}/node`;
  if (options.node) {
    write(join(stage, "lib/node"), fs.readFileSync(options.node), 0o755);
    const licence = join(dirname(fs.realpathSync(options.node)), "../LICENSE");
    if (fs.existsSync(licence)) copy(licence, "doc/LICENSE.node");
  } else fs.symlinkSync("../../bin/node", join(stage, "lib/node"));
  // The client starts as a shell script, which chooses Node's flags.
  write(join(stage, "lib/dist/vhotplugcli.cjs"), read(dist, "vhotplugcli.cjs").replace("node=node", `node=${node}`));
  write(join(stage, "bin/vhotplug"), `#!/bin/sh\nexec ${node} ${INSTALLED}/dist/vhotplug.cjs "$@"\n`, 0o755);
  write(join(stage, "bin/vhotplugcli"), `#!/bin/sh\nexec ${INSTALLED}/dist/vhotplugcli.cjs "$@"\n`, 0o755);

  // By their full paths, since systemd would prefer what npm has left in /usr/local.
  const unit = (path: string): string => read(path).replace(/^(Exec\w+=\W*)(?=vhotplug)/gm, "$1/usr/bin/");
  for (const name of filesIn(join(ROOT, "systemd"))) write(join(stage, "units", name), unit(`systemd/${name}`));
  write(join(stage, "user-units/vhotplug-agent.service"), unit("packaging/vhotplug-agent.service"));
  for (const [shell, script] of Object.entries(SCRIPTS)) write(join(stage, "completion", shell), `${script}\n`);

  const gzip = (path: string, text: string): void => write(join(stage, `${path}.gz`), gzipSync(text, { level: 9 }));
  for (const name of fs.readdirSync(join(dist, "man"))) gzip(`man/${name}`, read(dist, "man", name));
  const signature = `${DESCRIPTION.maintainer}  ${new Date().toUTCString().replace("GMT", "+0000")}`;
  gzip(
    "doc/changelog",
    `vhotplug (${version}) unstable; urgency=medium\n\n  * See CHANGELOG.md.\n\n -- ${signature}\n`,
  );
  copy("LICENSE", "share/LICENSE");
  copy("packaging/copyright", "doc/copyright");
}

/** Every native module comes prebuilt, so npm can fetch those of another processor. */
function addModules(stage: string, arch: Arch): void {
  const fetched = join(stage, "npm");
  for (const name of ["package.json", "package-lock.json"]) write(join(fetched, name), read(name));
  const target = ["--os=linux", "--libc=glibc", `--cpu=${PROCESSORS[arch].cpu}`];
  const quietly = ["--prefer-offline", "--no-audit", "--no-fund", "--loglevel=error"];
  run(fetched, ["npm", "ci", "--prefix=.", "--omit=dev", "--ignore-scripts", ...target, ...quietly]);
  fs.rmSync(join(stage, "lib/node_modules"), { recursive: true, force: true });
  for (const path of filesIn(join(fetched, "node_modules")).map((name) => join("node_modules", name))) {
    if (NEEDED.test(path) && !NOT_NEEDED.test(path))
      write(join(stage, "lib", path), fs.readFileSync(join(fetched, path)));
  }
}

function describe(arch: Arch, format: string): object {
  const description = structuredClone(DESCRIPTION);
  const own: { depends: string[] } = description.overrides[format];
  own.depends = own.depends.filter((name) => !(options.node && name.startsWith("nodejs")));
  // nfpm gives the folders of a tree a mode that pacman warns about. Only rpm needs them listed.
  if (format === "archlinux") for (const entry of description.contents) if (entry.type === "tree") delete entry.type;
  return { ...description, version, arch };
}

function main(stage: string): void {
  const possible = options.node ? [archOfNode(options.node)] : (Object.keys(PROCESSORS) as Arch[]);
  const arches = oneOf("arch", options.arch ?? possible, possible);
  const formats = oneOf("format", options.format, FORMATS);
  const nfpm = findProgram("nfpm") ? ["nfpm"] : ["go", "run", NFPM];
  if (!findProgram(nfpm[0] as string)) throw new Error("Packages need nfpm, or Go to build it, on the PATH");

  const dist = resolve(options.dist ?? join(stage, "dist"));
  if (!options.dist) run(ROOT, [process.execPath, "--import=tsx", "scripts/build.ts", "--outdir", dist]);
  layOut(stage, dist);
  const built = join(stage, "built");
  fs.mkdirSync(built);
  for (const arch of arches) {
    addModules(stage, arch);
    for (const format of formats) {
      write(join(stage, "nfpm.yaml"), JSON.stringify(describe(arch, format)));
      run(stage, [...nfpm, "package", "--packager", format, "--target", built]);
    }
  }
  fs.cpSync(built, options.outdir, { recursive: true });
  for (const name of fs.readdirSync(built)) console.log(join(options.outdir, name));
}

process.umask(0o022);
const stage = fs.mkdtempSync(join(tmpdir(), "vhotplug-package-"));
try {
  main(stage);
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
} finally {
  fs.rmSync(stage, { recursive: true });
}
