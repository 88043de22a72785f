import type { BrokerEvent, Control, DeviceView, Requester } from "./control.ts";
import { attach } from "./requests/attach.ts";
import { releaseAll, releaseToDriver, resetUsb, takeOut } from "./requests/detach.ts";
import { Offers } from "./requests/offers.ts";
import { switchDevices } from "./requests/switch.ts";
import { viewOfVm } from "./status/publisher.ts";
import type { Components } from "./wiring.ts";

/** Leads each of the clients' requests to the class that serves it. */
export function createControl(components: Components, listeners: Set<(event: BrokerEvent) => void>): Control {
  const { context, publisher, mover, loans, suspend, launches } = components;
  const { answers, pause, prompts, screenLock, suspensions, usbGuard } = components;
  const { reservations, reservationQueue, loanStates, removal } = components;
  const { table, vms } = context;
  const offers = new Offers(mover, loans, answers);
  const devices = (): DeviceView[] => table.all().map((record) => publisher.viewOf(record));
  const release = async (id: string, by: Requester = "host"): Promise<void> => {
    const { record, device } = mover.find(id);
    reservationQueue.beforeDetach(record);
    return device.kind === "usb" || answers.decisionFor(record) ? loans.release(id) : releaseToDriver(mover, id, by);
  };
  return {
    devices,
    device: (id) => {
      const record = table.get(id);
      return record && publisher.viewOf(record);
    },
    vms: () => vms.configured().map(viewOfVm),
    loans: () => loanStates.all(),
    subscribe: (listener) => {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    attach: (id, vm, by = "host", byTag = false) => attach(mover, id, vm, by, byTag),
    detach: async (id, by = "host") => {
      reservationQueue.beforeDetach(mover.find(id).record);
      await takeOut(mover, mover.find(id), "detach", by);
    },
    release,
    releaseAll: () => releaseAll(mover, removal),
    switch: (ids, target) => switchDevices(mover, ids, target, release),
    lend: (id, vm, permanent, options) => loans.lend(id, vm, permanent, options),
    setSlots: async (vm, count) => mover.vmNamed(vm).setSlots(count),
    loanRefusal: (id) => loans.refusal(id),
    offers: (id, permanent, options) => offers.forDevice(id, permanent, options),
    switchOffers: (ids) => offers.forSwitch(ids),
    refreshVm: (name) => void vms.named(name)?.refresh(),
    suspend: (ids, by = "host") => suspend.suspend(ids, by),
    resume: (ids, by = "host") => suspend.resume(ids, by),
    requireCardsBack: (vm) => suspensions.requireCardsBack(vm, devices()),
    prepareStart: (vm, by = "host") => launches.prepareStart(vm, by),
    beforeStart: (vm, listed) => launches.beforeStart(vm, listed),
    afterStop: (vm) => launches.afterStop(vm),
    resetUsb: (id, by = "host") => resetUsb(mover, id, by),
    reserveDevice: (request) => reservationQueue.add(request),
    keepReservation: (key, tell) => reservationQueue.keep(key, tell),
    endReservation: (key) => reservationQueue.giveBack(key),
    reservedDevices: () => reservations.all().flatMap(({ got }) => got?.origin ?? []),
    reservationRefusal: (id, key) => {
      const record = table.get(id);
      return record ? reservations.refusal(record, key) : null;
    },
    overrule: (id, by, work) => reservationQueue.overrule(mover.find(id).record, by, work),
    beforeSleep: async (timeoutMs) => (await suspend.beforeSleep(timeoutMs)).map((one) => publisher.viewOf(one)),
    afterWake: () => suspend.afterWake(),
    screenChanged: (screen, askAgain) => screenLock.update(screen, askAgain),
    screen: () => screenLock.screen,
    prompts: () => prompts.all(),
    respond: async (nonce, answer) => loans.answer(prompts.withNonce(nonce).device.id, answer),
    answer: (id, answer) => loans.answer(id, answer),
    rememberedAnswers: () => context.savedAnswers.all(),
    forgetAnswer: async (id) => answers.forget(id),
    pauseProtection: (seconds) => pause.set(seconds),
    protection: () => ({ ...usbGuard.read(), pausedUntil: pause.until }),
  };
}
