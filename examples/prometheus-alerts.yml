# Alerts for Prometheus. List this file under rule_files, and turn on general.metrics in vhotplug's config.
groups:
  - name: vhotplug
    rules:
      - alert: LentDeviceMissing
        expr: vhotplug_loan_state{state="missing"} == 1
        for: 5m
        annotations:
          summary: "{{ $labels.device }}, which is lent to {{ $labels.vm }}, is not connected"
      - alert: LentDeviceKeptOut
        # The VMs of a lost peer show as down, but probably still run.
        expr: >
          vhotplug_loan_state{state="waiting"} == 1
          and on(instance, vm) (vhotplug_vm_state{state=~"running|unresponsive"} == 1 or vhotplug_vm_state{type="remote"})
        for: 5m
        annotations:
          summary: "{{ $labels.device }} is not in {{ $labels.vm }}, which is running or on another machine"
      - alert: LoanHasNoVm
        expr: vhotplug_loan_state{state="orphaned"} == 1
        for: 5m
        annotations:
          summary: "{{ $labels.device }} is lent to {{ $labels.vm }}, but that VM is gone"
      - alert: DeviceFailed
        expr: vhotplug_devices{state="failed"} > 0
        for: 5m
        annotations:
          summary: "A device cannot be moved; see vhotplugcli status"
      - alert: ConfigRefused
        expr: vhotplug_config_refused == 1
        annotations:
          summary: "The config file is refused; see vhotplug check"
