import type { ComponentChildren, JSX } from "preact";
import { useId } from "preact/hooks";
import type { DeviceStatus } from "../../api/protocol/messages.ts";
import type { VmView } from "../../broker/control.ts";
import { isUnmanaged, VM_WORDING } from "../wording.ts";
import { DeviceCard } from "./device-card.tsx";
import { Icon, type IconName, Reason } from "./parts.tsx";
import { daemon } from "./tasks.ts";

interface ListProps {
  devices: DeviceStatus[];
}

function DeviceList({ devices }: ListProps): JSX.Element {
  if (devices.length === 0) return <p class="empty">No devices</p>;
  return (
    <ul class="devices">
      {devices.map((device) => (
        <DeviceCard key={device.id} device={device} />
      ))}
    </ul>
  );
}

function Place(props: { icon: IconName; name: string; note?: JSX.Element; children: ComponentChildren }): JSX.Element {
  const id = useId();
  return (
    <section
      class={`place ${props.icon}`}
      aria-labelledby={id}
      data-anchor={`${props.icon} ${props.name}`}
      tabIndex={-1}
    >
      <header>
        <Icon name={props.icon} />
        <h3 id={id}>{props.name}</h3>
        {props.note}
      </header>
      {props.children}
    </section>
  );
}

function HostPlace({ devices }: ListProps): JSX.Element {
  const unmanaged = devices.filter(isUnmanaged);
  const others = devices.filter((device) => !isUnmanaged(device));
  return (
    <Place icon="host" name="Host">
      {(others.length > 0 || unmanaged.length === 0) && <DeviceList devices={others} />}
      {unmanaged.length > 0 && (
        <details>
          <summary>PCI, input and disk devices that stay here ({unmanaged.length})</summary>
          <DeviceList devices={unmanaged} />
        </details>
      )}
    </Place>
  );
}

function VmPlace({ vm, devices }: ListProps & { vm: VmView }): JSX.Element {
  const [tone, label] = VM_WORDING[vm.state];
  const note = (
    <>
      <span class="facts">{vm.type}</span>
      <span class={`pill ${tone}`}>{label}</span>
    </>
  );
  return (
    <Place icon="vm" name={vm.name} note={note}>
      {vm.state !== "running" && vm.reason && (
        <p class="quiet">
          <Reason text={vm.reason} />
        </p>
      )}
      <DeviceList devices={devices} />
    </Place>
  );
}

/** The VM that has the device, or that it is on its way to. */
function placeOf({ vm, state, target_vm }: DeviceStatus): string | null {
  return vm ?? (state === "waiting" || state === "attaching" ? target_vm : null);
}

export function Board(): JSX.Element {
  const { devices, vms } = daemon.model;
  const outside = devices.filter((device) => !vms.some(({ name }) => name === placeOf(device)));
  return (
    <section aria-labelledby="devices">
      <h2 id="devices">Devices</h2>
      <div class="board">
        <HostPlace devices={outside} />
        <div class="guests">
          {vms.map((vm) => (
            <VmPlace key={vm.name} vm={vm} devices={devices.filter((device) => placeOf(device) === vm.name)} />
          ))}
          {vms.length === 0 && <p class="empty">There are no VMs yet</p>}
        </div>
      </div>
    </section>
  );
}
