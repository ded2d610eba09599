# GRAFANA_PASSWORD=... docker compose -f docker/compose.yml up --build
# docs/operation.md#docker lists the variables.
name: voltpursuit

x-confined: &confined
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: local

x-federate: &federate
  <<: *confined
  build: {context: .., dockerfile: docker/Dockerfile}
  init: true
  read_only: true
  tmpfs: [/tmp]
  stop_grace_period: 20s

services:
  broker:
    <<: *federate
    command: [broker, --scenario, "${SCENARIO:-demo}", --host, 0.0.0.0, --port, "23404"]
    healthcheck: {disable: true}
    networks: [federation]
    volumes: ["${STUDY:-.}:/study:ro"]

  plant:
    <<: *federate
    command: [plant, "${SCENARIO:-demo}", --broker, "broker:23404", --speed, "${SPEED:-60}"]
    healthcheck: {disable: true}
    depends_on: [broker]
    networks: [federation]
    volumes: ["${STUDY:-.}:/study:ro", "plant:/data"]

  agent:
    <<: *federate
    command: [
      agent, "${SCENARIO:-demo}", --broker, "broker:23404", --speed, "${SPEED:-60}",
      --metrics-host, 0.0.0.0, --metrics-port, "9464",
    ]
    depends_on: [broker]
    networks: [federation, monitoring]
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["${STUDY:-.}:/study:ro", "agent:/data"]

  # A rehearsal of a pilot: docker compose -f docker/compose.yml up --build pilot
  devices:
    <<: *federate
    profiles: [rehearsal]
    command: [
      plant, "${SCENARIO:-demo}", --sunspec, "1502", --host, devices, --speed, "${SPEED:-60}",
      --pilot-file, /data/pilot.toml,
    ]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('devices', 1502)); open('/data/pilot.toml')"]
      interval: 2s
      start_period: 120s
    networks: [field]
    volumes: ["${STUDY:-.}:/study:ro", "devices:/data"]

  pilot:
    <<: *federate
    profiles: [rehearsal]
    command: [pilot, /devices/pilot.toml, --metrics-host, 0.0.0.0, --metrics-port, "9464"]
    depends_on:
      devices: {condition: service_healthy}
    networks:
      field: {}
      monitoring: {aliases: [agent]}  # where Prometheus looks
    ports: ["127.0.0.1:9465:9464"]
    volumes: ["${STUDY:-.}:/study:ro", "devices:/devices:ro", "pilot:/data"]

  prometheus:
    <<: *confined
    image: prom/prometheus:v2.55.1
    command:
      - --config.file=/etc/voltpursuit/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    networks: [monitoring]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../configs/prometheus/prometheus.yml:/etc/voltpursuit/prometheus.yml:ro
      - ../configs/prometheus/alerts.yml:/etc/voltpursuit/alerts.yml:ro
      - ./targets:/etc/voltpursuit/targets:ro
      - prometheus:/prometheus

  alertmanager:
    <<: *confined
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/voltpursuit/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=0.0.0.0:9093
      - --cluster.listen-address=
    networks: [monitoring]
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ../configs/alertmanager/alertmanager.yml:/etc/voltpursuit/alertmanager.yml:ro
      - alertmanager:/alertmanager

  grafana:
    <<: *confined
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose a password for the Grafana user admin}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/voltpursuit/dashboards/voltpursuit.json
      PROMETHEUS_URL: http://prometheus:9090
      VOLTPURSUIT_DASHBOARDS: /etc/voltpursuit/dashboards
    networks: [monitoring]
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../configs/grafana/provisioning:/etc/grafana/provisioning:ro
      - ../configs/grafana/dashboards:/etc/voltpursuit/dashboards:ro
      - grafana:/var/lib/grafana

networks:
  # HELICS has no authentication, so nothing but the three federates may reach it.
  federation: {internal: true}
  field: {internal: true}  # nor has Modbus
  monitoring: {}

volumes:
  agent: {}
  plant: {}
  devices: {}
  pilot: {}
  prometheus: {}
  alertmanager: {}
  grafana: {}
