# Plugs devices into a NixOS machine, and asks a QEMU inside it what it got.
module:
let
  configFor = protocols: {
    vms = [
      {
        name = "work";
        type = "qemu";
        socket = "/run/work.qmp";
      }
    ];
    usbPassthrough = [
      {
        targetVm = "work";
        allow = map (interfaceProtocol: {
          interfaceClass = "hid";
          inherit interfaceProtocol;
        }) protocols;
      }
    ];
    general.api.transports = [ "unix" ];
  };
  keyboards = 1;
  mice = 2;
in
{
  name = "vhotplug-service";

  nodes.machine =
    { lib, pkgs, ... }:
    {
      imports = [ module ];
      virtualisation.qemu.options = [ "-device qemu-xhci,id=plugs" ];
      environment.systemPackages = [ pkgs.socat ];

      services.vhotplug = {
        enable = true;
        config = configFor [ keyboards ];
      };
      specialisation.mice.configuration.services.vhotplug.config = lib.mkForce (configFor [
        keyboards
        mice
      ]);

      systemd.services.work = {
        wantedBy = [ "multi-user.target" ];
        script = ''
          exec ${pkgs.qemu_kvm}/bin/qemu-system-x86_64 -nodefaults -display none -m 32 -device qemu-xhci \
            -qmp unix:/run/work.qmp,server=on,wait=off -monitor unix:/run/work.monitor,server=on,wait=off
        '';
      };
    };

  testScript = ''
    listing = "(echo 'info usb'; sleep 1) | socat - UNIX-CONNECT:/run/work.monitor"

    def wait_for_device(product):
        machine.wait_until_succeeds(f"{listing} | grep 'Product {product}'")

    def main_pid():
        return machine.succeed("systemctl show -P MainPID vhotplug")

    machine.wait_for_unit("vhotplug.service")
    machine.wait_for_file("/run/work.monitor")

    with subtest("a plugged keyboard reaches the VM"):
        machine.send_monitor_command("device_add usb-kbd,id=keyboard,bus=plugs.0")
        wait_for_device("QEMU USB Keyboard")
        machine.succeed("vhotplugcli usb list | grep 0627:0001", "vhotplug doctor")

    with subtest("a new config takes effect without a restart"):
        before = main_pid()
        machine.succeed("/run/current-system/specialisation/mice/bin/switch-to-configuration test")
        machine.send_monitor_command("device_add usb-mouse,id=mouse,bus=plugs.0")
        wait_for_device("QEMU USB Mouse")
        assert main_pid() == before

    with subtest("an unplugged keyboard leaves the VM"):
        machine.send_monitor_command("device_del keyboard")
        machine.wait_until_succeeds(f"test $({listing} | grep -c 'Product ') = 1")
  '';
}
