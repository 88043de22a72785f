{
  description = "Gives USB, PCI, input and block devices to virtual machines by rule";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-unstable";

  outputs =
    { self, nixpkgs }:
    let
      forEachSystem =
        make: nixpkgs.lib.genAttrs [ "x86_64-linux" "aarch64-linux" ] (system: make nixpkgs.legacyPackages.${system});
    in
    {
      nixosModules.default = ./nix/module.nix;

      overlays.default = final: _prev: { vhotplug = final.callPackage ./nix/package.nix { }; };

      packages = forEachSystem (pkgs: {
        default = pkgs.callPackage ./nix/package.nix { };
      });

      devShells = forEachSystem (pkgs: {
        default = pkgs.callPackage ./nix/shell.nix { };
      });

      checks.x86_64-linux.vhotplug-service = nixpkgs.legacyPackages.x86_64-linux.testers.runNixOSTest (
        import ./nix/vm-test.nix self.nixosModules.default
      );
    };
}
