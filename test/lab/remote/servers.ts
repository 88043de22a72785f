// Further machines in the lab. Each is a network namespace on a bridge, with its own daemon under the shipped unit.
// The devices stay with the lab's own namespace, since udev's events do not leave it.
import type { Json, Lab } from "../harness/index.ts";
import { Guest } from "../harness/vms/guest.ts";

export const DEVICE_MACHINE = "10.77.0.1";
const UNIT = "/run/systemd/system/vhotplug-on@.service";

export class Server {
  readonly address: string;
  readonly socket: string;
  readonly unit: string;
  /** The lab, but with programs started in this namespace. */
  readonly agent: Lab;
  #lab: Lab;
  #folder: string;

  /** `number` is the end of its address, from 2. */
  constructor(
    lab: Lab,
    readonly name: string,
    number: number,
  ) {
    this.#lab = lab;
    this.#folder = `/run/lab/${name}`;
    this.address = `10.77.0.${number}`;
    this.socket = `${this.#folder}/api.sock`;
    this.unit = `vhotplug-on@${name}.service`;
    const spawn = (argv: string[], options) => lab.spawn(["nsenter", `--net=/run/netns/${name}`, ...argv], options);
    this.agent = new Proxy(lab, { get: (_, key) => (key === "spawn" ? spawn : lab[key].bind(lab)) });
  }

  /** Leaves its daemon stopped. */
  async create(vms: object[], path = "/usr/local/bin:/usr/sbin:/usr/bin"): Promise<this> {
    const { name, address } = this;
    const folder = this.#folder;
    const general = { statePath: `${folder}/state`, runtimeDir: `${folder}/run`, api: { unixSocket: this.socket } };
    await this.#lab.writeFile(`${folder}/config.json`, JSON.stringify({ vms, general }));
    const shipped = await this.#lab.readFile("/opt/vhotplug/systemd/vhotplug.service");
    const own = `ExecStart=vhotplug -c /run/lab/%i/config.json\nNetworkNamespacePath=/run/netns/%i\nEnvironment=PATH=${path}`;
    await this.#lab.writeFile(UNIT, shipped.replace(/^ExecStart=.*/m, own).replace(/^Restart=.*/m, ""));
    await this.#lab.run(`
      if [ ! -e /sys/class/net/lan ]; then
        printf '%s\\n' 'link add lan up address 02:00:00:00:00:01 type bridge' 'address add ${DEVICE_MACHINE}/24 dev lan' | ip -batch -
      fi
      ip netns add ${name}
      ip link add to-${name} up master lan type veth peer name eth0 netns ${name}
      printf '%s\\n' 'link set lo up' 'link set eth0 up' 'address add ${address}/24 dev eth0' | ip -n ${name} -batch -`);
    return this;
  }

  async systemctl(verb: "start" | "stop" | "restart"): Promise<void> {
    await this.#lab.run(["systemctl", verb, this.unit]);
  }

  /** Packets vanish, and neither side is told. */
  async cut(): Promise<void> {
    await this.#lab.run(["ip", "link", "set", `to-${this.name}`, "nomaster"]);
  }

  async mend(): Promise<void> {
    await this.#lab.run(["ip", "link", "set", `to-${this.name}`, "master", "lan"]);
  }

  /** Kills all that runs there, and leaves only its stored files. Cut it first, so that nothing says goodbye. */
  async powerOff(): Promise<void> {
    await this.#lab.run(`
      kill -9 $(ip netns pids ${this.name})
      ip netns exec ${this.name} ss --kill --tcp
      systemctl stop ${this.unit}
      rm -r ${this.#folder}/run`);
  }

  async startGuest(name: string): Promise<Guest> {
    const guest = new Guest(this.agent, name, {});
    await guest.start();
    return guest;
  }

  async api(request: object): Promise<Json> {
    const connection = await this.#lab.connect(this.socket);
    connection.send(request);
    return connection.nextJson().finally(() => connection.close());
  }

  /** With the lab's own daemon. */
  async pair(vms: string[], storage = false): Promise<void> {
    const { secret } = await this.api({ action: "peer_invite", peer: "attic", vms });
    const reply = await this.#lab.api({ action: "peer_join", peer: this.address, secret, storage });
    if (reply.result !== "ok") throw new Error(reply.error);
  }
}

/** Undoes what the lab's own reset does not. */
export async function removeServers(lab: Lab): Promise<void> {
  await lab.run(`
    systemctl stop vhotplug.service 'vhotplug-on@*'
    # Code 5 is for a stream that has ended by itself meanwhile.
    systemctl stop 'vhotplug-stream-*' || [ $? = 5 ]
    systemctl reset-failed
    ip -all netns delete
    [ ! -e /sys/class/net/lan ] || ip link delete lan
    rm -f ${UNIT}`);
}

export function serverLogs(lab: Lab): Promise<string> {
  return lab.run("journalctl --unit='vhotplug-on@*' --lines=60 --output=short-monotonic --no-hostname");
}
