# prometheus --config.file=configs/prometheus/prometheus.yml --web.listen-address=127.0.0.1:9090
# Addresses are in targets/, which Prometheus reads again when a file there changes.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: voltpursuit
    file_sd_configs:
      - files: [targets/agents.yml]

alerting:
  alertmanagers:
    - file_sd_configs:
        - files: [targets/alertmanagers.yml]
