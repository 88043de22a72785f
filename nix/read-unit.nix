# Turns the text of a systemd unit into a value for NixOS's `systemd.services.NAME`.
text:
let
  inherit (builtins)
    elemAt
    filter
    isString
    match
    split
    ;

  pieces = separator: string: filter (piece: isString piece && piece != "") (split separator string);

  readLine =
    { section, sections }:
    line:
    let
      header = match "[[](.+)]" line;
      setting = match "([A-Za-z]+)=(.*[^\\])" line;
      key = elemAt setting 0;
      earlier = sections.${section} or { };
    in
    if match "[#;].*" line != null then
      { inherit section sections; }
    else if header != null then
      {
        section = elemAt header 0;
        inherit sections;
      }
    else if setting == null || earlier ? ${key} then
      throw "cannot read the unit's line \"${line}\": each setting must be one Key=value line, and appear once"
    else
      {
        inherit section;
        sections = sections // {
          ${section} = earlier // {
            ${key} = elemAt setting 1;
          };
        };
      };

  start = {
    section = "";
    sections = { };
  };
  inherit ((builtins.foldl' readLine start (pieces "\r?\n" text)).sections) Unit Service Install;

  # NixOS has options of its own for these, to which other modules may add.
  lists = {
    after = "After";
    before = "Before";
    conflicts = "Conflicts";
    documentation = "Documentation";
    requires = "Requires";
    wants = "Wants";
  };
in
builtins.mapAttrs (_option: key: pieces " " (Unit.${key} or "")) lists
// {
  description = Unit.Description;
  wantedBy = pieces " " Install.WantedBy;
  unitConfig = removeAttrs Unit ([ "Description" ] ++ builtins.attrValues lists);
  serviceConfig = Service;
}
