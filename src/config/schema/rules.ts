// The schema of rules. The fields of their selectors are in model/selector-fields.ts.

import { type TProperties, Type } from "@sinclair/typebox";
import { choice, flag, list, section, text } from "../../model/schema-values.ts";
import { BLOCK_FIELDS, EVDEV_FIELDS, PCI_FIELDS, USB_FIELDS } from "../../model/selector-fields.ts";
import { GRAB_TOGGLES } from "../../model/verdict.ts";
import { typesWith } from "../../vmm/registry.ts";

export const selectors = <T extends TProperties>(description: string, fields: T) =>
  list(description, section("Every field must match.", fields, { "x-form": "selector" }));

function rules<F extends TProperties, O extends TProperties>(description: string, fields: F, options: O) {
  return list(
    `${description} A device goes by the first rule that allows it and does not deny it.`,
    section(
      "A rule.",
      {
        targetVm: text("The VM that gets the device."),
        allow: selectors("Selectors for the devices that this rule takes. One match is enough.", fields),
        deny: selectors("Selectors for exceptions to allow. A later rule can still take such a device.", fields),
        tag: text("A name for listing and moving the rule's devices together."),
        skipOnSuspend: flag(
          "Leave the device in its VM through a sleep or suspend. Writable storage stays unless this is false.",
        ),
        hook: text("A program to run as the device moves. Its argument is prepare, add, remove or unprepare."),
        ...options,
      },
      { "x-form": "rule" },
    ),
  );
}

export const HOST_RULES = list(
  "Ordered rules that allow, block or ask. They are tried after hostDeny and hostAllow, and the first match wins.",
  section(
    "A rule, with exactly one of allow, block and ask.",
    {
      allow: selectors("Devices that the host may use.", USB_FIELDS),
      block: selectors("Devices that are blocked without a prompt.", USB_FIELDS),
      ask: selectors("Devices that get a prompt, unless a remembered answer covers them.", USB_FIELDS),
      except: selectors("Devices that skip this rule and go on to the next.", USB_FIELDS),
      ifAllowed: selectors("The rule applies only if the host has such a device at the plug.", USB_FIELDS),
      unlessAllowed: selectors("The rule does not apply if the host has such a device at the plug.", USB_FIELDS),
    },
    { "x-form": "rule" },
  ),
);

const WITH_GUEST_RESET = typesWith(({ supportsGuestReset }) => supportsGuestReset);
const WITH_INPUT_LINUX = typesWith(({ supportsInputLinux }) => supportsInputLinux);

const USER_CHOICE = {
  allowedVms: list("The VMs that the user can choose from, in place of targetVm.", Type.String()),
  rememberChoice: flag("Use the VM that was chosen last time, without asking again. Needs allowedVms."),
  chooseVm: choice(["ask", "running"], {
    description: "Whether to ask the user (the default) or take the first running VM. Needs allowedVms.",
  }),
};

export const RULE_LISTS = {
  usbPassthrough: rules("USB devices for VMs.", USB_FIELDS, {
    ...USER_CHOICE,
    chooseVm: choice(["ask", "running", "reservation"], {
      description:
        "Whether to ask the user (the default), take the first running VM, or wait for usb run to reserve the device. Needs allowedVms.",
    }),
    follow: Type.Number({
      description:
        "Seconds after an unplug in which any device in the same socket goes to the same VM. " +
        "This is for boards that re-enumerate with other ids. It overrides other rules, but not this rule's deny.",
      minimum: 0,
      maximum: 86400,
    }),
    guestReset: flag(`Whether the guest may reset the device. Not with usbip. VM types: ${WITH_GUEST_RESET}.`),
  }),
  pciPassthrough: rules("PCI devices for VMs.", PCI_FIELDS, {
    allowedVms: list("VMs that take turns on the card, in place of targetVm. Needs returnToHost.", Type.String()),
    pciIommuAddAll: flag("Attach the rest of the card's IOMMU group too."),
    pciIommuSkipIfShared: flag("Leave the card with the host if it shares its IOMMU group. A bridge counts too."),
    returnToHost: flag(
      "Give the card back to the host whenever the VM is off. The rest of its IOMMU group returns with it.",
    ),
    stopDesktop: flag("Stop the display manager while a VM has the card. Needs returnToHost."),
    sameSlot: flag(
      "Put the card's functions in one guest slot. They keep their function numbers. For qemu. " +
        "The rule must cover function 0. A hot-plug needs them in one IOMMU group, and a free PCIe root port. " +
        "Under libvirt, a hot-plug with this option is refused.",
    ),
    romFile: text("A ROM file for function 0 of the card. For qemu, and for a hot-plug under libvirt."),
    autoOvmf: flag("Make vmm args add the OVMF firmware for an NVIDIA graphics card. Only QEMU gets it."),
    qemuUseRootBus: flag("Put the card on QEMU's root bus instead of a root port."),
    crosvmUseRootBus: flag(
      "Keep the card's host address in the guest, on Ghaf's fork of crosvm. It cannot be removed then.",
    ),
  }),
  evdevPassthrough: rules("Input devices for VMs.", EVDEV_FIELDS, {
    ...USER_CHOICE,
    includeUsb: flag("Also match input devices that are on USB. The USB device itself stays with the host."),
    inputLinux: flag(
      `Use QEMU's input-linux, which has a hotkey and needs no guest driver. VM types: ${WITH_INPUT_LINUX}.`,
    ),
    grabToggle: choice([...GRAB_TOGGLES], {
      description: "The hotkey that switches between guest and host. Needs inputLinux. The default is ctrl-ctrl.",
    }),
  }),
  blockPassthrough: rules("Disks and partitions for VMs.", BLOCK_FIELDS, {
    ...USER_CHOICE,
    readOnly: flag("The guest cannot write to the disk."),
  }),
};
