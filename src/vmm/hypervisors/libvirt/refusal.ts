import { Failure, type FailureCode } from "../../../common/failure.ts";
import { unexplainedRefusal } from "../../shared/unexplained-refusal.ts";

const KNOWN_ERRORS: { said: RegExp; code: FailureCode; fix: string }[] = [
  {
    said: /No free USB ports|USB is disabled|no USB (bus|controller)|No 'usb-bus' bus|speed mismatch/i,
    code: "no_free_port",
    fix: "give the domain <controller type='usb' model='qemu-xhci' ports='15'/>",
  },
  {
    said: /No more available PCI slots/,
    code: "no_free_port",
    fix: "give the domain a spare <controller type='pci' model='pcie-root-port'/> for each such device",
  },
  { said: /cannot acquire state change lock/, code: "vm_unresponsive", fix: "another job holds the domain" },
];

/** Turns what libvirt said about a failed `action` into a failure that names the fix, where one is known. */
export function refusal(domain: string, action: string, complaint: string): Failure {
  const message = `libvirt domain ${domain} did not ${action}: ${complaint || "libvirt gave no reason"}`;
  const known = KNOWN_ERRORS.find(({ said }) => said.test(complaint));
  return known ? new Failure(known.code, `${message}; ${known.fix}`) : unexplainedRefusal(message);
}
