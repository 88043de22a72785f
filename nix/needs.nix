# The kernel modules and packages that a vhotplug config needs.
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
  # Written by `npm run build` from src/vmm/hypervisors/*/hypervisor.ts.
  hypervisors = builtins.fromJSON (builtins.readFile ./hypervisors.json);
  hypervisorOf = vm: hypervisors.${toString (vm.type or null)} or { };

  targetsOf = rule: listOf (rule.targetVm or null) ++ listOf (rule.allowedVms or null);
  withCards = filter (vm: elem vm.name (builtins.concatMap targetsOf (entriesOf "pciPassthrough"))) vms;
  needsHandover = name: any (vm: (hypervisorOf vm).pciHandover or null == name) withCards;
  isolates = listOf (config.isolatedPciDevices or null) != [ ];
  withUsbip = filter (vm: (vm.usbip or null) == true) vms;
  api = config.general.api or { };
  servesGuests = isOn api && elem "vsock" (listOf (api.transports or null));

  isReplaced = package: package ? unlessSetting && isGiven (config.general.${package.unlessSetting} or null);
  packages = builtins.concatMap (vm: (hypervisorOf vm).nixPackages or [ ]) vms;
  unique = builtins.foldl' (seen: item: seen ++ when (!elem item seen) item) [ ];
in
{
  kernelModules =
    when (isolates || needsHandover "vfio") "vfio-pci"
    ++ when (needsHandover "pciback") "xen-pciback"
    ++ when (withUsbip != [ ]) "usbip-host"
    ++ when (servesGuests || any (vm: !isGiven (vm.vsockSocket or null)) withUsbip) "vhost_vsock";

  # Attribute paths that start with `pkgs` or `config`.
  packages = unique (map (package: package.attribute) (filter (package: !isReplaced package) packages));
}
