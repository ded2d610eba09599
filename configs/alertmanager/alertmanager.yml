# An example. Replace the webhook's address, or add the receiver that reaches your own people.
route:
  receiver: operators
  # One message for a feeder, however many of its buses are violated.
  group_by: [alertname, feeder]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h

receivers:
  - name: operators
    webhook_configs:
      - url: http://127.0.0.1:5001/alerts
        send_resolved: true

inhibit_rules:
  # An alert that names the constraint says more than a count of intervals.
  - source_matchers: ['scope="constraint"']
    target_matchers: ['alertname="InfeasibleIntervals"']
    equal: [feeder]
