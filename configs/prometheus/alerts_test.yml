# promtool test rules alerts_test.yml
# Each alert is quiet during its hold time, then fires, then resolves. Samples are a minute apart.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'voltpursuit_voltage_slack_ratio{feeder="f",bus="740",phase="ca",bound="min"}'
        values: 0.032x4 0x5
      - series: 'voltpursuit_voltage_slack_ratio{feeder="f",bus="701",phase="ab",bound="max"}'
        values: 0.004x4 0x5
      - series: 'voltpursuit_voltage_slack_ratio{feeder="f",bus="brief",phase="a",bound="max"}'
        values: 0 0 0.01 0x7
      - series: 'voltpursuit_alarm_cause{feeder="f",constraint="voltage_min",cause="no_sun",advice="Too little sun."}'
        values: 1x4
      - series: 'voltpursuit_alarm_cause{feeder="other",constraint="voltage_max",cause="source",advice="Of another feeder."}'
        values: 1x4
    alert_rule_test:
      - {alertname: VoltageLimitInfeasible, eval_time: 30s}
      - {alertname: VoltageLimitInfeasible, eval_time: 6m}
      - alertname: VoltageLimitInfeasible
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f, bus: "740", phase: ca, bound: min}
            exp_annotations:
              summary: "f: bus 740, phase ca is 0.0320 pu below its lower limit"
              description: "For the worst limit of this kind: Too little sun."
              runbook: docs/runbook.md#voltagelimitinfeasible
          - exp_labels: {severity: critical, scope: constraint, feeder: f, bus: "701", phase: ab, bound: max}
            exp_annotations:
              summary: "f: bus 701, phase ab is 0.0040 pu above its upper limit"
              description: ""
              runbook: docs/runbook.md#voltagelimitinfeasible

  - interval: 1m
    input_series:
      - series: 'voltpursuit_flow_slack_ratio{feeder="f",element="l1",phase="b"}'
        values: 0.2x4 0x5
      - series: 'voltpursuit_alarm_cause{feeder="f",constraint="flow",cause="ratings",advice="At their ratings."}'
        values: 1x4
    alert_rule_test:
      - {alertname: FlowLimitInfeasible, eval_time: 30s}
      - {alertname: FlowLimitInfeasible, eval_time: 6m}
      - alertname: FlowLimitInfeasible
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f, element: l1, phase: b}
            exp_annotations:
              summary: "f: line l1, phase b is 20% over its rating"
              description: "For the worst limit of this kind: At their ratings."
              runbook: docs/runbook.md#flowlimitinfeasible

  - interval: 1m
    input_series:
      - series: 'voltpursuit_active_slack_watts{feeder="f",element="s671",phase="a"}'
        values: 120000x4 0x5
    alert_rule_test:
      - {alertname: ActivePowerNotServed, eval_time: 30s}
      - {alertname: ActivePowerNotServed, eval_time: 6m}
      - alertname: ActivePowerNotServed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f, element: s671, phase: a}
            exp_annotations:
              summary: "f: 120kW cannot be served at s671, phase a"
              runbook: docs/runbook.md#activepowernotserved

  - interval: 1m
    input_series:
      - series: 'voltpursuit_reactive_slack_vars{feeder="f",element="s671",phase="a"}'
        values: 50000x4 0x5
    alert_rule_test:
      - {alertname: ReactivePowerNotServed, eval_time: 30s}
      - {alertname: ReactivePowerNotServed, eval_time: 6m}
      - alertname: ReactivePowerNotServed
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f, element: s671, phase: a}
            exp_annotations:
              summary: "f: 50kvar cannot be served at s671, phase a"
              runbook: docs/runbook.md#reactivepowernotserved

  - interval: 1m
    input_series:
      - series: 'voltpursuit_intervals_total{feeder="f",status="infeasible"}'
        values: 0x5 1x10
      - series: 'voltpursuit_intervals_total{feeder="f",status="optimal"}'
        values: 0+1x16
    alert_rule_test:
      - {alertname: InfeasibleIntervals, eval_time: 7m}
      - {alertname: InfeasibleIntervals, eval_time: 12m}
      - alertname: InfeasibleIntervals
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, status: infeasible}
            exp_annotations:
              summary: "f: about 1 infeasible intervals in 5 minutes"
              runbook: docs/runbook.md#infeasibleintervals

  - interval: 1m
    input_series:
      - series: 'voltpursuit_deadline_misses_total{feeder="f"}'
        values: 0x5 1x10
    alert_rule_test:
      - {alertname: DeadlineMissed, eval_time: 6m}
      - {alertname: DeadlineMissed, eval_time: 12m}
      - alertname: DeadlineMissed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: about 1 deadlines missed in 5 minutes"
              runbook: docs/runbook.md#deadlinemissed

  - interval: 1m
    input_series:
      - series: 'voltpursuit_fallback_active{feeder="f",mode="hold"}'
        values: 1 1 0x7
      - series: 'voltpursuit_fallback_active{feeder="f",mode="safe"}'
        values: 0 0 1 1 0x5
    alert_rule_test:
      - {alertname: FallbackActive, eval_time: 30s}
      - {alertname: FallbackActive, eval_time: 6m}
      - alertname: FallbackActive
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, feeder: f}
            exp_annotations:
              summary: "f: the inverters are on held setpoints or in the safe state"
              runbook: docs/runbook.md#fallbackactive

  - interval: 1m
    input_series:
      - series: 'voltpursuit_input_stale{feeder="f",signal="demand_kva"}'
        values: 1x4 0x5
      - series: 'voltpursuit_input_stale{feeder="f",signal="voltage_pu"}'
        values: 0x10
    alert_rule_test:
      - {alertname: InputStale, eval_time: 30s}
      - {alertname: InputStale, eval_time: 6m}
      - alertname: InputStale
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, signal: demand_kva}
            exp_annotations:
              summary: "f: demand_kva is stale"
              runbook: docs/runbook.md#inputstale

  - interval: 1m
    input_series:
      - series: 'voltpursuit_inputs_rejected_total{feeder="f",signal="voltage_pu"}'
        values: 0+1x15 15x10
      - series: 'voltpursuit_inputs_rejected_total{feeder="f",signal="pv_kw"}'
        values: 0x9 1x16
    alert_rule_test:
      - {alertname: InputsRejected, eval_time: 9m}
      - {alertname: InputsRejected, eval_time: 22m}
      - alertname: InputsRejected
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, signal: voltage_pu}
            exp_annotations:
              summary: "f: voltage_pu keeps bringing bad values"
              runbook: docs/runbook.md#inputsrejected

  - interval: 1m
    input_series:
      - series: 'voltpursuit_model_error_ratio{feeder="f"}'
        values: 0.03x12 0.01x5
    alert_rule_test:
      - {alertname: ModelErrorHigh, eval_time: 9m}
      - {alertname: ModelErrorHigh, eval_time: 14m}
      - alertname: ModelErrorHigh
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: the model is 0.0300 pu from a measured voltage"
              runbook: docs/runbook.md#modelerrorhigh

  - interval: 1m
    input_series:
      - series: 'voltpursuit_inverter_unresponsive{feeder="f",inverter="pv3"}'
        values: 1x7 stale
    alert_rule_test:
      - {alertname: InverterUnresponsive, eval_time: 4m}
      - {alertname: InverterUnresponsive, eval_time: 9m}
      - alertname: InverterUnresponsive
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, inverter: pv3}
            exp_annotations:
              summary: "f: pv3 does not follow its setpoints"
              runbook: docs/runbook.md#inverterunresponsive

  - interval: 1m
    input_series:
      - series: 'voltpursuit_device_trouble{feeder="f",device="pv3",trouble="silent"}'
        values: 1x7
      - series: 'voltpursuit_device_trouble{feeder="f",device="pv4",trouble="asleep"}'
        values: 1x7
    alert_rule_test:
      - {alertname: DeviceInTrouble, eval_time: 4m}
      - alertname: DeviceInTrouble
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, device: pv3, trouble: silent}
            exp_annotations:
              summary: "f: device pv3: silent"
              runbook: docs/runbook.md#deviceintrouble

  - interval: 1m
    input_series:
      - series: 'voltpursuit_control_stuck{feeder="f",control="tap.r1"}'
        values: 0 1x2 0
    alert_rule_test:
      - {alertname: ControlStuck, eval_time: 1m}
      - {alertname: ControlStuck, eval_time: 4m}
      - alertname: ControlStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, control: tap.r1}
            exp_annotations:
              summary: "f: tap.r1 does not move when told"
              runbook: docs/runbook.md#controlstuck

  - interval: 1m
    input_series:
      - series: 'voltpursuit_control_exhausted{feeder="f",control="tap.r1"}'
        values: 0 1x2 0
    alert_rule_test:
      - {alertname: OperationsExhausted, eval_time: 1m}
      - {alertname: OperationsExhausted, eval_time: 4m}
      - alertname: OperationsExhausted
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, control: tap.r1}
            exp_annotations:
              summary: "f: tap.r1 has no operations left today"
              runbook: docs/runbook.md#operationsexhausted

  - interval: 1m
    input_series:
      - series: 'voltpursuit_import_slack_watts{feeder="f"}'
        values: 0 20000x2 0
      - series: 'voltpursuit_alarm_cause{feeder="f",constraint="source_import",advice="More batteries."}'
        values: 1x4
    alert_rule_test:
      - {alertname: ImportLimitInfeasible, eval_time: 1m}
      - {alertname: ImportLimitInfeasible, eval_time: 4m}
      - alertname: ImportLimitInfeasible
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f}
            exp_annotations:
              summary: "f: the source gives 20kW more than its limit"
              description: "More batteries."
              runbook: docs/runbook.md#importlimitinfeasible

  - interval: 1m
    input_series:
      - series: 'voltpursuit_export_slack_watts{feeder="f"}'
        values: 0 20000x2 0
      - series: 'voltpursuit_alarm_cause{feeder="f",constraint="source_export",cause="conflict",advice="In conflict."}'
        values: 1x4
    alert_rule_test:
      - {alertname: ExportLimitInfeasible, eval_time: 1m}
      - {alertname: ExportLimitInfeasible, eval_time: 4m}
      - alertname: ExportLimitInfeasible
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, scope: constraint, feeder: f}
            exp_annotations:
              summary: "f: the source takes 20kW more than its limit"
              description: "In conflict."
              runbook: docs/runbook.md#exportlimitinfeasible

  - interval: 1m
    input_series:
      - series: 'voltpursuit_foreseen_lead_seconds{feeder="f",constraint="voltage_min",element="740"}'
        values: _ 7200x2 stale
    alert_rule_test:
      - {alertname: LimitForeseen, eval_time: 1m}
      - {alertname: LimitForeseen, eval_time: 4m}
      - alertname: LimitForeseen
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, constraint: voltage_min, element: "740"}
            exp_annotations:
              summary: "f: voltage_min at 740 will not hold in 2h 0m 0s"
              runbook: docs/runbook.md#limitforeseen

  - interval: 1m
    input_series:
      - series: 'voltpursuit_battery_unresponsive{feeder="f",battery="b1"}'
        values: 0 1x2 0
    alert_rule_test:
      - {alertname: BatteryUnresponsive, eval_time: 1m}
      - {alertname: BatteryUnresponsive, eval_time: 4m}
      - alertname: BatteryUnresponsive
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f, battery: b1}
            exp_annotations:
              summary: "f: battery b1 does not follow its setpoints"
              runbook: docs/runbook.md#batteryunresponsive

  - interval: 1m
    input_series:
      - series: 'voltpursuit_schedule_failing{feeder="f"}'
        values: 0 1x2 0
    alert_rule_test:
      - {alertname: ScheduleFailing, eval_time: 1m}
      - {alertname: ScheduleFailing, eval_time: 4m}
      - alertname: ScheduleFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: the batteries' schedule cannot be made"
              runbook: docs/runbook.md#schedulefailing

  - interval: 1m
    input_series:
      - series: 'voltpursuit_de_energised_buses{feeder="f"}'
        values: 0 2x2 0
    alert_rule_test:
      - {alertname: BusesDeEnergised, eval_time: 1m}
      - {alertname: BusesDeEnergised, eval_time: 4m}
      - alertname: BusesDeEnergised
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: 2 buses have lost their supply"
              runbook: docs/runbook.md#busesdeenergised

  - interval: 1m
    input_series:
      - series: 'voltpursuit_measured_violation_ratio{feeder="f"}'
        values: 0.01x14
      - series: 'voltpursuit_feasible{feeder="f"}'
        values: 1x12 0x1
    alert_rule_test:
      - {alertname: MeasuredVoltageOutside, eval_time: 9m}
      - {alertname: MeasuredVoltageOutside, eval_time: 14m}
      - alertname: MeasuredVoltageOutside
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: a meter is 0.0100 pu outside its limits"
              runbook: docs/runbook.md#measuredvoltageoutside

  - interval: 1m
    input_series:
      - series: 'voltpursuit_record_failing{feeder="f"}'
        values: 1x4 0x5
    alert_rule_test:
      - {alertname: RecordFailing, eval_time: 30s}
      - {alertname: RecordFailing, eval_time: 6m}
      - alertname: RecordFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, feeder: f}
            exp_annotations:
              summary: "f: the run's folder cannot be written; control goes on"
              runbook: docs/runbook.md#recordfailing

  - interval: 1m
    input_series:
      - series: 'voltpursuit_last_solve_timestamp_seconds{feeder="f"}'
        values: 0x6 420+60x3
      - series: 'voltpursuit_stall_limit_seconds{feeder="f"}'
        values: 180x10
      - series: 'voltpursuit_last_solve_timestamp_seconds{feeder="slow"}'
        values: 0x10
      - series: 'voltpursuit_stall_limit_seconds{feeder="slow"}'
        values: 1860x10
    alert_rule_test:
      - {alertname: AgentStalled, eval_time: 4m}
      - {alertname: AgentStalled, eval_time: 8m}
      - alertname: AgentStalled
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, feeder: f}
            exp_annotations:
              summary: "f: no solve for 6m 0s"
              runbook: docs/runbook.md#agentstalled

  - interval: 1m
    input_series:
      - series: 'voltpursuit_ready{feeder="f"}'
        values: 0x10
      - series: 'voltpursuit_last_solve_timestamp_seconds{feeder="f"}'
        values: _x8 480x2
    alert_rule_test:
      - {alertname: AgentNotStarted, eval_time: 4m}
      - {alertname: AgentNotStarted, eval_time: 9m}
      - alertname: AgentNotStarted
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, feeder: f}
            exp_annotations:
              summary: "f: the agent is up but has never solved"
              runbook: docs/runbook.md#agentnotstarted

  - interval: 1m
    input_series:
      - series: 'up{job="voltpursuit",instance="agent:9464"}'
        values: 0x4 1x5
      - series: 'up{job="other",instance="other:80"}'
        values: 0x10
    alert_rule_test:
      - {alertname: AgentDown, eval_time: 30s}
      - {alertname: AgentDown, eval_time: 6m}
      - alertname: AgentDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: voltpursuit, instance: "agent:9464"}
            exp_annotations:
              summary: "The agent at agent:9464 does not answer"
              runbook: docs/runbook.md#agentdown
