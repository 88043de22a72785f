# What a Linux machine installs from an npm lockfile: { PATH = { name, version, integrity }; }.
{
  lock,
  cpu,
  libc,
  withDevTools,
}:
let
  allows = list: value: list == [ ] || builtins.elem value list;
  suits =
    entry: allows (entry.os or [ ]) "linux" && allows (entry.cpu or [ ]) cpu && allows (entry.libc or [ ]) libc;
  isNeeded = entry: withDevTools || !(entry.dev or false);
  isWanted = path: path != "" && suits lock.packages.${path} && isNeeded lock.packages.${path};
  describe = path: {
    name = path;
    value = {
      name = lock.packages.${path}.name or (builtins.head (builtins.match ".*node_modules/(.+)" path));
      inherit (lock.packages.${path}) version integrity;
    };
  };
in
builtins.listToAttrs (map describe (builtins.filter isWanted (builtins.attrNames lock.packages)))
