{
  config,
  lib,
  pkgs,
  ...
}:
let
  inherit (lib) mkOption types;
  cfg = config.services.vhotplug;
  vhotplug = "${cfg.package}/bin/vhotplug";

  needs = import ./needs.nix cfg.config;
  packageAt = attribute: lib.getAttrFromPath (lib.splitString "." attribute) { inherit config pkgs; };

  unchecked = pkgs.writeText "vhotplug.json" (builtins.toJSON cfg.config);
  # In a cross build the target's Node cannot run here, so a copy for the builder does the check.
  checker =
    if pkgs.stdenv.buildPlatform.canExecute pkgs.stdenv.hostPlatform then
      cfg.package
    else
      pkgs.buildPackages.callPackage ./package.nix { };
  checked = pkgs.runCommand "vhotplug-checked.json" { } ''
    ${checker}/bin/vhotplug check --config ${unchecked}
    cp ${unchecked} $out
  '';
  configFile = if cfg.checkConfig then checked else unchecked;

  # The settings of a unit in systemd/, as defaults that a configuration may override.
  serviceFrom =
    file: commands:
    let
      unit = import ./read-unit.nix (builtins.readFile file);
      asDefaults = lib.mapAttrs (_key: lib.mkDefault);
    in
    unit
    // {
      unitConfig = asDefaults unit.unitConfig;
      serviceConfig = asDefaults (unit.serviceConfig // commands);
      # One restart after a switch, instead of a gap for as long as the switch takes.
      stopIfChanged = false;
    };

  flag =
    default: description:
    mkOption {
      type = types.bool;
      inherit default description;
    };
in
{
  options.services.vhotplug = {
    enable = lib.mkEnableOption "vhotplug, which gives devices to virtual machines by rule";

    package = mkOption {
      type = types.package;
      default = pkgs.callPackage ./package.nix { };
      defaultText = lib.literalMD "vhotplug, built from the source that this module is in";
      description = "The package of the daemon and of the guest agent.";
    };

    attachConnected = flag false "Also attach the devices that are connected when the daemon starts.";
    debug = flag false "Log every step.";
    checkConfig = flag true "Fail the build if `vhotplug check` finds an error in the config.";

    config = mkOption {
      type = types.attrs;
      default = {
        usbPassthrough = [ ];
        pciPassthrough = [ ];
        vms = [ ];
        general = { };
      };
      description = ''
        The config, as in {manpage}`vhotplug-config(5)`. Every user can read it in the store,
        so use `general.api.tokenFile` rather than `general.api.token`.
      '';
    };

    guest = {
      enable = lib.mkEnableOption "the agent that imports a vhotplug host's USB devices over vsock";
      port = mkOption {
        type = types.ints.positive;
        default = 324;
        description = "The vsock port, as in the host's `general.usbipPort`.";
      };
      accept = mkOption {
        type = types.nullOr (
          types.enum [
            "host"
            "privileged-host"
            "privileged-loopback"
          ]
        );
        default = null;
        description = "The peers from which the agent takes devices. By default, only privileged ones on the host.";
      };
      debug = flag false "Log every step.";
    };
  };

  config = lib.mkMerge [
    (lib.mkIf cfg.enable {
      boot.kernelModules = needs.kernelModules;
      environment.systemPackages = [ cfg.package ];
      users.groups.vhotplug = { };
      virtualisation.libvirtd.hooks.qemu.vhotplug = pkgs.writeShellScript "vhotplug-hook" ''
        PATH=${lib.makeBinPath [ cfg.package pkgs.coreutils config.systemd.package ]}
        ${builtins.readFile ../packaging/libvirt-hook}
      '';
      # The desktop agent's unit, and what the package adds to other services.
      systemd.packages = [ cfg.package ];
      # The unit names this fixed path, so a new config leaves the unit as it is and causes only a reload.
      environment.etc."vhotplug/config.json".source = configFile;

      systemd.services.vhotplug =
        serviceFrom ../systemd/vhotplug.service {
          ExecStart = toString (
            [ "${vhotplug} --config /etc/vhotplug/config.json" ]
            ++ lib.optional cfg.attachConnected "--attach-connected"
            ++ lib.optional cfg.debug "--debug"
          );
          ExecReload = "${vhotplug} reload --pid $MAINPID";
          ExecStopPost = "-${config.systemd.package}/bin/systemctl stop vhotplug-run-*.service";
        }
        // {
          reloadTriggers = [ configFile ];
          path = [ pkgs.kmod ] ++ map packageAt needs.packages;
          environment.VHOTPLUG_LIBUDEV = "${lib.getLib config.systemd.package}/lib/libudev.so.1";
        };
    })

    (lib.mkIf cfg.guest.enable {
      boot.kernelModules = [ "vhci-hcd" ];
      systemd.services.vhotplug-guest =
        serviceFrom ../systemd/vhotplug-guest.service {
          ExecStart = toString (
            [ "${vhotplug} guest --port ${toString cfg.guest.port}" ] ++ lib.optional cfg.guest.debug "--debug"
          );
        }
        // {
          environment.VHOTPLUG_GUEST_ACCEPT = cfg.guest.accept;
        };
    })
  ];
}
