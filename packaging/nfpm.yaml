# Describes every package. scripts/package.ts adds the version and the processor, and lays out the files named here.
name: vhotplug
section: admin
priority: optional
maintainer: vhotplug maintainers <vhotplug@maintainers.example>
license: Apache-2.0
description: |-
  device broker for virtual machines
  Gives USB, PCI, input and block devices to virtual machines, and keeps them
  there through replugs, sleep and restarts. It can also block unknown USB
  devices, and ask about them.
umask: 0o022

overrides:
  deb:
    depends: [nodejs (>= 20.19), libc6, libgcc-s1, libstdc++6, libudev1, kmod, passwd, systemd, udev]
    recommends: [libusbredirhost1t64 | libusbredirhost1]
    suggests: [libvirt-daemon-system]
  rpm:
    depends: ["nodejs >= 1:20.19", libstdc++, kmod, systemd, systemd-udev]
    recommends: [usbredir]
  archlinux:
    depends: [nodejs>=20.19, gcc-libs, kmod, systemd]

scripts:
  preinstall: packaging/scripts/preinstall.sh
  postinstall: packaging/scripts/postinstall.sh
  preremove: packaging/scripts/preremove.sh
  postremove: packaging/scripts/postremove.sh
deb:
  triggers:
    interest_noawait: [/usr/bin/node]
archlinux:
  scripts:
    postupgrade: packaging/scripts/postinstall.sh

contents:
  - { src: lib, dst: /usr/lib/vhotplug, type: tree }
  - { src: share, dst: /usr/share/vhotplug, type: tree }
  - { src: doc, dst: /usr/share/doc/vhotplug, type: tree }
  # Scripts and not links, because AppArmor lets libvirt run only what really lies in /usr/bin.
  - { src: bin/*, dst: /usr/bin/ }
  - { src: units/, dst: /usr/lib/systemd/system }
  - { src: user-units/*, dst: /usr/lib/systemd/user/ }
  - { src: packaging/libvirt-hook, dst: /etc/libvirt/hooks/qemu.d/vhotplug }
  - { dst: /etc/libvirt/hooks/qemu.d, type: dir, packager: rpm }
  - { src: man/*.1.gz, dst: /usr/share/man/man1/ }
  - { src: man/*.5.gz, dst: /usr/share/man/man5/ }
  - { src: man/*.8.gz, dst: /usr/share/man/man8/ }
  - { src: completion/bash, dst: /usr/share/bash-completion/completions/vhotplugcli }
  - { src: completion/fish, dst: /usr/share/fish/vendor_completions.d/vhotplugcli.fish }
  - { src: completion/zsh, dst: /usr/share/zsh/vendor-completions/_vhotplugcli, packager: deb }
  - { src: completion/zsh, dst: /usr/share/zsh/site-functions/_vhotplugcli, packager: rpm }
  - { src: completion/zsh, dst: /usr/share/zsh/site-functions/_vhotplugcli, packager: archlinux }
  - { src: packaging/lintian-overrides, dst: /usr/share/lintian/overrides/vhotplug, packager: deb }
  - { src: packaging/pacman/*, dst: /usr/share/libalpm/hooks/, packager: archlinux }
