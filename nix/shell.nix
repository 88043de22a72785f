{
  lib,
  mkShell,
  nodejs_22,
  qemu_kvm,
  stdenv,
  systemdLibs,
  udev,
}:

mkShell {
  packages = [
    nodejs_22
    qemu_kvm
  ];
  # npm's prebuilt modules look for their libraries by name.
  LD_LIBRARY_PATH = lib.makeLibraryPath [ stdenv.cc.cc ];
  VHOTPLUG_LIBUDEV = "${lib.getLib udev}/lib/libudev.so.1";
  VHOTPLUG_LIBSYSTEMD = "${lib.getLib systemdLibs}/lib/libsystemd.so.0";
}
