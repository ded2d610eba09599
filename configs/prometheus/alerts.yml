# Each alert has an entry of the same name in docs/runbook.md, and a case in alerts_test.yml.
groups:
  - name: voltpursuit-limits
    rules:
      - alert: VoltageLimitInfeasible
        expr: voltpursuit_voltage_slack_ratio > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: bus {{ $labels.bus }}, phase {{ $labels.phase }} is
            {{ printf "%.4f" $value }} pu
            {{ if eq $labels.bound "min" }}below its lower{{ else }}above its upper{{ end }} limit
          description: >-
            {{ range printf "voltpursuit_alarm_cause{instance=%q,feeder=%q,constraint=%q}"
            $labels.instance $labels.feeder (printf "voltage_%s" $labels.bound) | query -}}
            For the worst limit of this kind: {{ .Labels.advice }}{{ end }}
          runbook: docs/runbook.md#voltagelimitinfeasible

      - alert: FlowLimitInfeasible
        expr: voltpursuit_flow_slack_ratio > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: line {{ $labels.element }}, phase {{ $labels.phase }} is
            {{ humanizePercentage $value }} over its rating
          description: >-
            {{ range printf "voltpursuit_alarm_cause{instance=%q,feeder=%q,constraint=%q}"
            $labels.instance $labels.feeder "flow" | query -}}
            For the worst limit of this kind: {{ .Labels.advice }}{{ end }}
          runbook: docs/runbook.md#flowlimitinfeasible

      - alert: ImportLimitInfeasible
        expr: voltpursuit_import_slack_watts > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: the source gives {{ humanize $value }}W more than its limit
          description: >-
            {{ range printf "voltpursuit_alarm_cause{instance=%q,feeder=%q,constraint=%q}"
            $labels.instance $labels.feeder "source_import" | query -}}
            {{ .Labels.advice }}{{ end }}
          runbook: docs/runbook.md#importlimitinfeasible

      - alert: ExportLimitInfeasible
        expr: voltpursuit_export_slack_watts > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: the source takes {{ humanize $value }}W more than its limit
          description: >-
            {{ range printf "voltpursuit_alarm_cause{instance=%q,feeder=%q,constraint=%q}"
            $labels.instance $labels.feeder "source_export" | query -}}
            {{ .Labels.advice }}{{ end }}
          runbook: docs/runbook.md#exportlimitinfeasible

      - alert: LimitForeseen
        expr: bottomk by (feeder, constraint) (1, voltpursuit_foreseen_lead_seconds)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: {{ $labels.constraint }} at {{ $labels.element }} will not hold
            in {{ humanizeDuration $value }}
          runbook: docs/runbook.md#limitforeseen

      - alert: ActivePowerNotServed
        expr: voltpursuit_active_slack_watts > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: {{ humanize $value }}W cannot be served at
            {{ $labels.element }}, phase {{ $labels.phase }}
          runbook: docs/runbook.md#activepowernotserved

      - alert: ReactivePowerNotServed
        expr: voltpursuit_reactive_slack_vars > 0
        for: 1m
        labels: {severity: critical, scope: constraint}
        annotations:
          summary: >-
            {{ $labels.feeder }}: {{ humanize $value }}var cannot be served at
            {{ $labels.element }}, phase {{ $labels.phase }}
          runbook: docs/runbook.md#reactivepowernotserved

      # Catches a violation that is too brief, or moves too fast, to hold one of the alerts above.
      - alert: InfeasibleIntervals
        expr: increase(voltpursuit_intervals_total{status="infeasible"}[5m]) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: about {{ printf "%.0f" $value }} infeasible intervals in 5 minutes
          runbook: docs/runbook.md#infeasibleintervals

  - name: voltpursuit-control
    rules:
      - alert: DeadlineMissed
        expr: increase(voltpursuit_deadline_misses_total[5m]) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: about {{ printf "%.0f" $value }} deadlines missed in 5 minutes
          runbook: docs/runbook.md#deadlinemissed

      # Summed, so that going from held setpoints to the safe state does not restart the hold time.
      - alert: FallbackActive
        expr: sum without (mode) (voltpursuit_fallback_active) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.feeder }}: the inverters are on held setpoints or in the safe state"
          runbook: docs/runbook.md#fallbackactive

      - alert: InputStale
        expr: voltpursuit_input_stale > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $labels.signal }} is stale"
          runbook: docs/runbook.md#inputstale

      - alert: InputsRejected
        expr: increase(voltpursuit_inputs_rejected_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $labels.signal }} keeps bringing bad values"
          runbook: docs/runbook.md#inputsrejected

      - alert: ModelErrorHigh
        expr: voltpursuit_model_error_ratio > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: the model is {{ printf "%.4f" $value }} pu from a measured voltage
          runbook: docs/runbook.md#modelerrorhigh

      - alert: MeasuredVoltageOutside
        expr: voltpursuit_measured_violation_ratio > 0.002 and voltpursuit_feasible == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: a meter is {{ printf "%.4f" $value }} pu outside its limits
          runbook: docs/runbook.md#measuredvoltageoutside

      - alert: InverterUnresponsive
        expr: voltpursuit_inverter_unresponsive > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $labels.inverter }} does not follow its setpoints"
          runbook: docs/runbook.md#inverterunresponsive

      - alert: DeviceInTrouble
        expr: voltpursuit_device_trouble{trouble!~"asleep|moving_scale"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: device {{ $labels.device }}: {{ $labels.trouble }}"
          runbook: docs/runbook.md#deviceintrouble

      - alert: ControlStuck
        expr: voltpursuit_control_stuck > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $labels.control }} does not move when told"
          runbook: docs/runbook.md#controlstuck

      - alert: OperationsExhausted
        expr: voltpursuit_control_exhausted > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $labels.control }} has no operations left today"
          runbook: docs/runbook.md#operationsexhausted

      - alert: BatteryUnresponsive
        expr: voltpursuit_battery_unresponsive > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: battery {{ $labels.battery }} does not follow its setpoints
          runbook: docs/runbook.md#batteryunresponsive

      - alert: ScheduleFailing
        expr: voltpursuit_schedule_failing > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.feeder }}: the batteries' schedule cannot be made
          runbook: docs/runbook.md#schedulefailing

      - alert: BusesDeEnergised
        expr: voltpursuit_de_energised_buses > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: {{ $value }} buses have lost their supply"
          runbook: docs/runbook.md#busesdeenergised

  - name: voltpursuit-agent
    rules:
      - alert: RecordFailing
        expr: voltpursuit_record_failing > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.feeder }}: the run's folder cannot be written; control goes on"
          runbook: docs/runbook.md#recordfailing

      - alert: AgentStalled
        expr: time() - voltpursuit_last_solve_timestamp_seconds > voltpursuit_stall_limit_seconds
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.feeder }}: no solve for {{ humanizeDuration $value }}"
          runbook: docs/runbook.md#agentstalled

      - alert: AgentNotStarted
        expr: voltpursuit_ready == 0 unless voltpursuit_last_solve_timestamp_seconds
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.feeder }}: the agent is up but has never solved"
          runbook: docs/runbook.md#agentnotstarted

      - alert: AgentDown
        expr: up{job="voltpursuit"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} does not answer"
          runbook: docs/runbook.md#agentdown
