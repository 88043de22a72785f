/** Once things are quiet, actual equals wanted, and the daemon says so. */
export function checkAtRest(model, timers) {
  const { world } = model;
  const views = world.control.devices();
  model.require(views.length === model.plugged.size, "the daemon lists other devices than are plugged in");
  for (const view of views) checkDevice(model, view);

  for (const vm of model.vms.filter(({ name }) => model.policy.vms.includes(name)))
    model.require(vm.entries.length === vm.holds().length, `${vm.name} has a dead entry`);
  for (const [id, { role, open }] of model.plugs) {
    if (world.host.devices.has(id)) continue;
    model.require(open.size === 0 && !world.host.taken.has(id), `something was never undone for an unplugged ${role}`);
  }
  model.require(timers === 0, "a timer is still running");
  model.require(!world.log.lines.some((line) => line.includes("Cannot handle")), "the broker threw");
}

function checkDevice(model, view) {
  const { device, state, target } = view;
  const { host } = model.world;
  const note = model.plugs.get(device.id);
  const { role, open } = note;
  const holders = model.holdersOf(device).map(({ name }) => name);
  const says = `the ${role} is ${state} (${view.reason}), and in [${holders}]`;
  const isHeld = holders.length > 0;

  model.require(String(holders) === (view.vm ?? "") && isHeld === (state === "attached"), `misreported: ${says}`);
  model.require(isHeld || !open.has("add"), `remove never ran: ${says}`);
  model.require(isHeld || device.kind === "pci" || !host.taken.has(device.id), `never released: ${says}`);
  model.require(host.taken.has(device.id) || open.size === 0, `unprepare never ran: ${says}`);
  if (isHeld) {
    const group = device.kind === "pci" ? [device, ...model.relativesOf(device)] : [device];
    model.require(!group.some((member) => host.isOnHost(member)), `still on the host: ${says}`);
  }
  if (model.isProtected(device)) return model.require(host.isOnHost(device) && !isHeld, `protected, yet ${says}`);

  const allowed = model.policy[role];
  if (!allowed) return checkUnruled(model, view, holders, says);
  const detached = model.detached.get(role) ?? false;
  model.require(detached === "unknown" || detached === view.detached, `detached is ${view.detached}: ${says}`);
  if (model.policy.guarded && device.kind === "usb") {
    model.require(!host.isOnHost(device), `a host driver has it: ${says}`);
  }

  const isOverlapped = device.kind === "block" && model.relativesOf(device).some((other) => model.holdersOf(other)[0]);
  const isExcused =
    view.detached ||
    isOverlapped ||
    (state === "suspended" && note.suspended) ||
    (state === "choosing" && allowed.length > 1 && !note.chosen) ||
    (["host", "blocked"].includes(state) && note.leftAlone);
  if (isExcused) return model.require(!isHeld, `it should be out: ${says}`);
  const wanted = allowed.includes(note.chosen) ? note.chosen : target;
  const expected = allowed.includes(wanted) && (model.world.vm(wanted).running ? wanted : "");
  model.require(String(holders) === expected, `it should be in [${expected}]: ${says}`);
}

function checkUnruled(model, { device }, holders, says) {
  const { host } = model.world;
  const answers = model.answered.get(model.roleOf(device)) ?? new Set();
  const isGuarded = model.policy.guarded && device.kind === "usb";
  model.require(
    holders.every((name) => isGuarded && answers.has(name)),
    `no rule or answer puts it there: ${says}`,
  );
  if (isGuarded) return model.require(!host.isOnHost(device) || answers.has("host"), `nobody allowed it: ${says}`);
  const comesAlong = device.kind === "pci" && model.policy.card;
  model.require(comesAlong || host.isOnHost(device), `it should be with the host: ${says}`);
}
