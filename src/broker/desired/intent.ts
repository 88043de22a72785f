import type { DecisionContext, UserDecision } from "../../model/verdict.ts";
import type { Requester } from "../control.ts";

/**
 * What is wanted for one plug of a device, besides the rules. It survives a daemon restart, but not an unplug.
 * The journal stores it as it is, so its keys keep their names.
 */
export interface Intent {
  /** False for a device that was there before a daemon that was started without `-a`. */
  managed: boolean;
  /** It was just plugged in. If its rule lets the user choose the VM, they have not chosen yet. */
  mustChoose: boolean;
  /** The VM that it was sent to, among those that its rule allows. */
  vm: string | null;
  suspended: boolean;
  /** Who suspended it. This stays until a resume, even when the VM's end has lifted the suspension. */
  suspendedBy?: Requester | "sleep";
  /** Its prompt timed out. */
  unanswered: boolean;
  /** The user's answer for this one plug. */
  ruling?: UserDecision;
  /** It had a host driver before USB authorization began, and may keep it. Absent while authorization is off. */
  allowedAtStart?: boolean;
  /** It is held back until the screen is unlocked. */
  pluggedWhileLocked?: boolean;
  /** The VM that somebody else put this card in, if one of its rules names the address. Cleared when that VM stops. */
  foundIn?: string;
  follows?: DecisionContext["follows"];
}

export const FRESH_INTENT: Intent = {
  managed: true,
  mustChoose: false,
  vm: null,
  suspended: false,
  unanswered: false,
};

export const NOT_SUSPENDED: Partial<Intent> = { suspended: false, suspendedBy: undefined };

/** Somebody has asked for the device to be in its VM. */
export const WANTED_IN_VM: Partial<Intent> = { managed: true, mustChoose: false, ...NOT_SUSPENDED };
