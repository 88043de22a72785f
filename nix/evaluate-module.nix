# What the module makes of some settings, by the real module system but without nixpkgs:
# packages are only names here, and the options of NixOS only types.
#
#   nix-instantiate --eval --strict --json nix/evaluate-module.nix \
#     --arg lib 'import <nixpkgs/lib>' --arg settings '{ enable = true; }'
{ lib, settings }:
let
  inherit (lib) mkOption types;

  package = name: {
    type = "derivation";
    outPath = "/${name}";
  };
  pkgs = lib.genAttrs [ "coreutils" "crosvm" "kmod" "util-linux" ] package // {
    callPackage = _file: _arguments: package "vhotplug";
    stdenv.buildPlatform.canExecute = _platform: true;
    writeText = name: text: package "${builtins.hashString "sha256" text}-${name}";
    writeShellScript = pkgs.writeText;
    runCommand = name: _environment: script: pkgs.writeText name script;
  };

  option = type: default: mkOption { inherit type default; };
  nixos.options = {
    boot.kernelModules = option (types.listOf types.str) [ ];
    environment.etc = option (types.attrsOf types.anything) { };
    environment.systemPackages = option (types.listOf types.package) [ ];
    systemd.package = option types.package (package "systemd");
    systemd.packages = option (types.listOf types.package) [ ];
    users.groups = option (types.attrsOf types.anything) { };
    virtualisation.libvirtd.hooks.qemu = option (types.attrsOf types.package) { };
    systemd.services = option (types.attrsOf types.anything) { };
    virtualisation.xen.package = option types.package (package "xen");
  };

  evaluated = lib.evalModules {
    modules = [
      nixos
      ./module.nix
      { services.vhotplug = settings; }
    ];
    specialArgs = { inherit pkgs; };
  };
in
{
  inherit (evaluated.config) boot environment users virtualisation;
  inherit (evaluated.config.systemd) services;
  inherit (evaluated.config.services.vhotplug) config;
}
