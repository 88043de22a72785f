# The kernel modules and programs that a vhotplug config needs.
config:
let
  inherit (builtins)
    any
    elem
    filter
    isList
    ;

  # As in the daemon, null and "" mean absent, and one value may stand for a list.
  isGiven = value: value != null && value != "";
  listOf = value: filter isGiven (if isList value then value else [ value ]);
  isOn = entry: (entry.disable or null) != true && (entry.enable or null) != false;
  entriesOf = key: filter isOn (listOf (config.${key} or null));
  when = condition: name: if condition then [ name ] else [ ];

  vms = entriesOf "vms";
  hasType = type: vm: (vm.type or null) == type;
  uses = type: any (hasType type) vms;

  targetsOf = rule: listOf (rule.targetVm or null) ++ listOf (rule.allowedVms or null);
  withCards = filter (vm: elem vm.name (builtins.concatMap targetsOf (entriesOf "pciPassthrough"))) vms;
  isolates = listOf (config.isolatedPciDevices or null) != [ ];
  withUsbip = filter (vm: (vm.usbip or null) == true) vms;
  api = config.general.api or { };
  servesGuests = isOn api && elem "vsock" (listOf (api.transports or null));
in
{
  kernelModules =
    when (isolates || any (vm: !hasType "xen" vm) withCards) "vfio-pci"
    ++ when (any (hasType "xen") withCards) "xen-pciback"
    ++ when (withUsbip != [ ]) "usbip-host"
    ++ when (servesGuests || any (vm: !isGiven (vm.vsockSocket or null)) withUsbip) "vhost_vsock";

  programs =
    when (uses "libvirt") "virsh"
    ++ when (uses "xen") "xl"
    ++ when (uses "libvirt" || uses "xen") "setpriv"
    ++ when (uses "crosvm" && !isGiven (config.general.crosvm or null)) "crosvm";
}
