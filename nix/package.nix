{
  lib,
  autoPatchelfHook,
  buildNpmPackage,
  buildPackages,
  importNpmLock,
  installShellFiles,
  makeWrapper,
  nodejs_22,
  runCommand,
  stdenv,
  udev,
}:
let
  manifest = lib.importJSON ../package.json;
  lock = lib.importJSON ../package-lock.json;

  lockedPackages = import ./locked-packages.nix {
    inherit lock;
    cpu = if stdenv.hostPlatform.isAarch64 then "arm64" else "x64";
    libc = if stdenv.hostPlatform.isMusl then "musl" else "glibc";
  };

  # The lockfile names no registry, so npm finds each tarball, and Nix holds it to the lockfile's hash.
  tarballOf =
    _path: locked:
    runCommand (lib.strings.sanitizeDerivationName "${locked.name}-${locked.version}.tgz")
      {
        nativeBuildInputs = [ buildPackages.nodejs_22 ];
        NODE_EXTRA_CA_CERTS = "${buildPackages.cacert}/etc/ssl/certs/ca-bundle.crt";
        impureEnvVars = lib.fetchers.proxyImpureEnvVars ++ [ "npm_config_registry" ];
        outputHashMode = "flat";
        outputHash = locked.integrity;
      }
      ''
        HOME=$TMPDIR npm pack --ignore-scripts --loglevel=error ${lib.escapeShellArg "${locked.name}@${locked.version}"}
        mv ./*.tgz $out
      '';
in
buildNpmPackage {
  pname = manifest.name;
  inherit (manifest) version;
  nodejs = nodejs_22;

  src = lib.fileset.toSource {
    root = ../.;
    fileset = lib.fileset.unions [
      ../LICENSE
      ../docs
      ../examples
      ../man
      ../package-lock.json
      ../package.json
      ../schemas
      ../scripts
      ../src
      ../systemd
      ../tsconfig.json
    ];
  };

  npmDeps = importNpmLock {
    package = manifest;
    packageLock = lock;
    packageSourceOverrides = lib.mapAttrs tarballOf lockedPackages;
  };
  inherit (importNpmLock) npmConfigHook;
  # Every native module comes prebuilt.
  npmRebuildFlags = [ "--ignore-scripts" ];
  npmPackFlags = [ "--ignore-scripts" ];

  nativeBuildInputs = [
    autoPatchelfHook
    installShellFiles
    makeWrapper
  ];
  buildInputs = [ (lib.getLib stdenv.cc.cc) ];
  # koffi has its glibc and musl builds in one package.
  autoPatchelfIgnoreMissingDeps = [ "libc.musl-*" ];

  postInstall = ''
    wrapProgram $out/bin/vhotplug --set-default VHOTPLUG_LIBUDEV ${lib.getLib udev}/lib/libudev.so.1
    for shell in bash fish zsh; do
      node dist/vhotplugcli.cjs completion $shell > completion.$shell
      installShellCompletion --cmd vhotplugcli --$shell completion.$shell
    done
  '';

  meta = {
    inherit (manifest) description;
    license = lib.licenses.asl20;
    mainProgram = "vhotplug";
    platforms = [
      "x86_64-linux"
      "aarch64-linux"
    ];
  };
}
