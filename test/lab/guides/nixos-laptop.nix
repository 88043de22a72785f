# The command line and the config that the module makes of a flake's laptop, with stand-ins for all of nixpkgs.
{ flake }:
let
  vhotplug = (import ../../../flake.nix).outputs {
    self = vhotplug;
    nixpkgs = { };
  };
  outputs = (import flake).outputs {
    inherit vhotplug;
    nixpkgs.lib.nixosSystem = system: map import system.modules;
  };
  modules = builtins.partition builtins.isFunction outputs.nixosConfigurations.laptop;
  settings = (builtins.foldl' (all: one: all // one) { } modules.wrong).services.vhotplug;

  module = builtins.head modules.right {
    config.services.vhotplug = builtins.mapAttrs (name: option: settings.${name} or option.default) options;
    pkgs.callPackage = _file: _arguments: "/package";
    lib = {
      inherit (builtins) mapAttrs;
      mkOption = option: option;
      mkEnableOption = _description: { default = false; };
      mkDefault = value: value;
      mkMerge = builtins.head;
      mkIf = condition: value: if condition then value else { };
      optional = condition: value: if condition then [ value ] else [ ];
    };
  };
  options = module.options.services.vhotplug;
in
assert builtins.all (name: options ? ${name}) (builtins.attrNames settings);
{
  execStart = module.config.systemd.services.vhotplug.serviceConfig.ExecStart;
  inherit (settings) config;
}
