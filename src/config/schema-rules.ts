// The schema of rules. The fields of their selectors are in model/selector-fields.ts.

import { type TProperties, Type } from "@sinclair/typebox";
import { choice, flag, guard, list, section, text } from "../model/schema-values.ts";
import { BLOCK_FIELDS, EVDEV_FIELDS, PCI_FIELDS, USB_FIELDS } from "../model/selector-fields.ts";
import { GRAB_TOGGLES } from "../model/verdict.ts";
import { typesWith } from "../vmm/registry.ts";

export const selectors = <T extends TProperties>(description: string, fields: T) =>
  list(description, section("Every field must match.", fields, { "x-form": "selector" }));

function rules<F extends TProperties, O extends TProperties>(description: string, fields: F, options: O) {
  return list(
    `${description} The first rule whose allow matches and whose deny does not wins.`,
    section(
      "A rule.",
      {
        targetVm: text("The VM that gets the device."),
        allow: guard(selectors("The devices that this rule takes: any one selector will do.", fields)),
        deny: guard(selectors("Exceptions to allow. They cancel only this rule.", fields)),
        tag: text("A name by which clients list, attach and detach this rule's devices."),
        skipOnSuspend: flag("Leave the device attached on a suspend request."),
        hook: text("A program that is run with prepare, add, remove or unprepare as the device moves."),
        ...options,
      },
      { "x-form": "rule" },
    ),
  );
}

export const HOST_RULES = list(
  "Rules for the host, tried after hostDeny and hostAllow. The first that matches wins.",
  section(
    "A rule. It has one of allow, block and ask.",
    {
      allow: guard(selectors("Devices that the host may use.", USB_FIELDS)),
      block: guard(selectors("Devices that are blocked without a prompt.", USB_FIELDS)),
      ask: guard(selectors("Devices that go by a remembered answer, or else get a prompt.", USB_FIELDS)),
      except: guard(selectors("Devices that this rule leaves to the later ones.", USB_FIELDS)),
    },
    { "x-form": "rule" },
  ),
);

const USER_CHOICE = {
  allowedVms: list("In place of targetVm: the VMs among which the user chooses.", Type.String()),
  rememberChoice: flag("With allowedVms: on a plug, use the VM chosen last time instead of asking."),
  chooseVm: choice(["ask", "running"], {
    description: "With allowedVms: ask the user (the default), or take the first of them that runs.",
  }),
};

export const RULE_LISTS = {
  usbPassthrough: rules("USB devices for VMs.", USB_FIELDS, {
    ...USER_CHOICE,
    follow: Type.Number({
      description: "Seconds for which whatever re-enumerates in the same socket goes to the same VM.",
      minimum: 0,
      maximum: 86400,
    }),
    guestReset: flag(
      `${typesWith(({ supportsGuestReset }) => supportsGuestReset)}: whether the guest may reset the device.`,
    ),
  }),
  pciPassthrough: rules("PCI devices for VMs.", PCI_FIELDS, {
    pciIommuAddAll: flag("Attach the rest of the device's IOMMU group too."),
    pciIommuSkipIfShared: guard(flag("Leave the device with the host if its IOMMU group has other members."), true),
    returnToHost: flag("The card and its IOMMU group are the host's whenever the VM does not run."),
    sameSlot: flag("qemu: put the functions of a card in one guest slot, under their own numbers."),
    romFile: text("qemu and libvirt: a file that the guest gets as the ROM of the card's function 0."),
    autoOvmf: flag(
      `${typesWith(({ launchSyntax }) => launchSyntax?.ovmf)}: vmm args adds the OVMF firmware for an NVIDIA display device.`,
    ),
    qemuUseRootBus: flag("qemu: put the device on the root bus instead of a root port."),
    crosvmUseRootBus: flag("Ghaf's fork of crosvm: the card keeps its host address, and cannot be removed."),
  }),
  evdevPassthrough: rules("Input devices for VMs.", EVDEV_FIELDS, {
    ...USER_CHOICE,
    includeUsb: flag("Match the input devices that are on USB too."),
    inputLinux: flag(
      `${typesWith(({ supportsInputLinux }) => supportsInputLinux)}: use QEMU's input-linux, which needs no guest driver and has a hotkey.`,
    ),
    grabToggle: choice([...GRAB_TOGGLES], {
      description: "With inputLinux: the keys that switch between guest and host. The default is ctrl-ctrl.",
    }),
  }),
  blockPassthrough: rules("Disks and partitions for VMs.", BLOCK_FIELDS, {
    ...USER_CHOICE,
    readOnly: guard(flag("The guest cannot write to it."), true),
  }),
};
