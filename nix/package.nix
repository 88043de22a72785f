{
  lib,
  autoPatchelfHook,
  buildPackages,
  installShellFiles,
  makeWrapper,
  nodejs_22,
  runCommand,
  stdenv,
  systemdLibs,
  udev,
  usbredir,
}:
let
  manifest = lib.importJSON ../package.json;

  packagesFor =
    platform: withDevTools:
    import ./locked-packages.nix {
      inherit withDevTools;
      lock = lib.importJSON ../package-lock.json;
      cpu = if platform.isAarch64 then "arm64" else "x64";
      libc = if platform.isMusl then "musl" else "glibc";
    };

  # The lockfile names no registry, so npm finds each tarball, and Nix holds it to the lockfile's hash.
  tarballOf =
    locked:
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

  # Every native module comes prebuilt, so to install a package is to unpack it where the lockfile says.
  unpackInto =
    folder: packages:
    lib.concatStrings (
      lib.mapAttrsToList (path: locked: ''
        mkdir -p ${folder}/${path}
        tar -xf ${tarballOf locked} -C ${folder}/${path} --strip-components=1 --no-same-owner --delay-directory-restore
        chmod -R u+rwX ${folder}/${path}
      '') packages
    );

  installed = "$out/lib/node_modules/${manifest.name}";
  libsystemd = "${lib.getLib systemdLibs}/lib/libsystemd.so.0";
  node = lib.getExe' nodejs_22 "node";
in
stdenv.mkDerivation {
  pname = manifest.name;
  inherit (manifest) version;

  src = lib.fileset.toSource {
    root = ../.;
    fileset = lib.fileset.unions [
      ../LICENSE
      ../docs
      ../examples
      ../man
      ../package.json
      ../packaging
      ../schemas
      ../scripts
      ../src
      ../systemd
      ../tsconfig.json
    ];
  };

  strictDeps = true;
  nativeBuildInputs = [
    autoPatchelfHook
    installShellFiles
    makeWrapper
    nodejs_22
  ];
  buildInputs = [ (lib.getLib stdenv.cc.cc) ];
  # koffi has its glibc and musl builds in one package.
  autoPatchelfIgnoreMissingDeps = [ "libc.musl-*" ];
  dontStrip = true;

  # The builder's own modules make the bundles, which are the same for every processor.
  buildPhase = ''
    runHook preBuild
    ${unpackInto "." (packagesFor stdenv.buildPlatform true)}
    node --import=tsx scripts/build.ts
    for shell in bash fish zsh; do node dist/vhotplugcli.cjs completion $shell > completion.$shell; done
    runHook postBuild
  '';

  installPhase = ''
    runHook preInstall
    ${unpackInto installed (packagesFor stdenv.hostPlatform false)}
    cp -r LICENSE package.json ${toString manifest.files} ${installed}

    makeWrapper ${node} $out/bin/vhotplug --add-flags ${installed}/dist/vhotplug.cjs \
      --set-default VHOTPLUG_LIBUDEV ${lib.getLib udev}/lib/libudev.so.1 \
      --set-default VHOTPLUG_LIBUSBREDIRHOST ${lib.getLib usbredir}/lib/libusbredirhost.so.1 \
      --set-default VHOTPLUG_LIBSYSTEMD ${libsystemd}
    # The client starts as a shell script, which chooses Node's flags.
    substituteInPlace ${installed}/dist/vhotplugcli.cjs --replace-fail node=node node=${node} \
      --replace-fail libsystemd.so.0 ${libsystemd}
    ln -s ${installed}/dist/vhotplugcli.cjs $out/bin/vhotplugcli

    mkdir -p $out/lib/systemd/{system,user}
    find systemd -name '*.d' -exec cp -r {} $out/lib/systemd/system ';'
    cp packaging/vhotplug-agent.service $out/lib/systemd/user
    find $out/lib/systemd -type f -exec sed -Ei "s,^(Exec[A-Za-z]+=[-+]*)vhotplug,\1$out/bin/vhotplug," {} +
    installManPage ${toString manifest.man}
    installShellCompletion --cmd vhotplugcli --bash completion.bash --fish completion.fish --zsh completion.zsh
    runHook postInstall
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
