// Random USBGuard rules and devices, and what USBGuard makes of them.
import fc from "fast-check";
import { interfaces, usbDevice } from "../../../fakes/devices.ts";

const HASHES = ["A", "B", "C"].map((letter) => `${letter.repeat(43)}=`);

/** What devices have. */
const FACTS = {
  id: ["046d:c31c", "046d:0825", "1050:0407"],
  name: ["", " ", 'Kä "1" \\', "null", "a: #b\u2028"],
  serial: ["", "007", "A B", "A_B"],
  hash: HASHES,
  "parent-hash": HASHES,
  "via-port": ["1-1", "1-1.2", "2-1"],
  "with-connect-type": ["hotplug", "not used"],
};
const INTERFACES = ["03:01:01", "03:00:00", "08:06:50"];

/** What rules ask for. */
const VALUES = {
  ...FACTS,
  id: [...FACTS.id, "046d:*", "*:*"],
  hash: [...HASHES, "044b5e168d40ee0245478416caf3d998"],
  "via-port": [...FACTS["via-port"], "usb1", "1-1.*"],
  "with-connect-type": [...FACTS["with-connect-type"], ""],
  "with-interface": [...INTERFACES, "03:*:*", "03:01:*"],
  label: ["one", "two\nlines"],
  if: ["true", "false", "!true", "!false", "random", "!localtime(8:00-17:00)"],
};

const OPERATORS = ["all-of", "one-of", "none-of", "equals", "equals-ordered", "match-all"];

const attribute = (name) =>
  fc.record({
    name: fc.constant(name),
    operator: fc.constantFrom(...OPERATORS),
    values: fc.array(fc.constantFrom(...VALUES[name]), { minLength: 1, maxLength: 3 }),
  });

export const rules = fc.record({
  target: fc.constantFrom("allow", "allow", "block", "reject"),
  attributes: fc
    .shuffledSubarray(Object.keys(VALUES), { maxLength: 3 })
    .chain((names) => fc.tuple(...names.map(attribute))),
});

export const facts = fc.record({
  ...Object.fromEntries(Object.entries(FACTS).map(([name, all]) => [name, fc.tuple(fc.constantFrom(...all))])),
  "with-interface": fc.array(fc.constantFrom(...INTERFACES), { maxLength: 3 }),
});

export function deviceWith(known) {
  const [id, name, serial, hash, parentHash, sysName, connectType] = Object.keys(FACTS).map((key) => known[key][0]);
  const [vendorId, productId] = id.split(":");
  const [all, distinct] = [known["with-interface"], [...new Set(known["with-interface"])]].map((codes) =>
    interfaces(codes.join().replaceAll(":", "")),
  );
  const fingerprint = { name, serial, hash, parentHash, connectType };
  return usbDevice({ vendorId, productId, sysName, interfaces: distinct, allInterfaces: all, fingerprint });
}

export function textOf({ target, attributes }) {
  const escaped = (byte) => (/[\w -]/.test(String.fromCharCode(byte)) ? String.fromCharCode(byte) : hexOf(byte));
  const hexOf = (byte) => `\\x${byte.toString(16).padStart(2, "0")}`;
  const parts = attributes.map(({ name, operator, values }) => {
    const isBare = ["id", "with-interface", "if"].includes(name);
    const written = values.map((value) => (isBare ? value : `"${[...Buffer.from(value)].map(escaped).join("")}"`));
    const isSingle = operator === "equals" && values.length === 1;
    return `${name} ${isSingle ? written : `${operator} { ${written.join(" ")} }`}`;
  });
  return [target, ...parts].join(" ");
}

function holds({ name, operator, values }, known, chance) {
  if (name === "label") return true;
  if (name === "if") {
    const count = values.filter((one) => (/true|false/.test(one) ? /^true|!false/.test(one) : chance)).length;
    return { "one-of": count > 0, "none-of": count === 0 }[operator] ?? count === values.length;
  }
  const own = known[name];
  const hasWildcards = name === "id" || name === "with-interface";
  const fits = (value, fact) => (hasWildcards ? new RegExp(value.replaceAll("*", ".+")).test(fact) : value === fact);
  const found = values.filter((value) => own.some((fact) => fits(value, fact))).length;
  const isSameSize = values.length === own.length;
  const isListed = (fact) => (name === "id" ? values.includes(fact) : values.some((value) => fits(value, fact)));
  return {
    "all-of": found === values.length,
    "one-of": found > 0,
    "none-of": found === 0,
    equals: isSameSize && found === values.length,
    "equals-ordered": isSameSize && values.every((value, index) => fits(value, own[index])),
    "match-all": !hasWildcards || own.every(isListed),
  }[operator];
}

/** `chances` has, for each rule, the result of its conditions on time or luck. */
export function usbguardAllows(policy, known, chances) {
  const winner = policy.find(({ attributes }, index) => attributes.every((one) => holds(one, known, chances[index])));
  return winner?.target === "allow";
}
