# A simulated site. Live page on port 8050, Prometheus on 9090, Alertmanager on 9093,
# Grafana on 3000, tags on 5556.
# Inside the Compose network the sockets are open and unencrypted; the host sees loopback only.

x-wavetag: &wavetag
  build: .
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  simulator:
    <<: *wavetag
    command: [simulate, --output, "tcp://*:5555", --data, "tcp://*:5558", --data-kb, "16", --showers, "0.005"]
    healthcheck: {disable: true}

  wavetag:
    <<: *wavetag
    environment:
      WAVETAG_INPUT: tcp://simulator:5555
      WAVETAG_OUTPUT: tcp://*:5556
      WAVETAG_METRICS: 0.0.0.0:9109
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:9109:9109"]

  gate:
    <<: *wavetag
    command: [gate, --data, "tcp://simulator:5558", --input, "tcp://wavetag:5556", --output, "tcp://*:5559", --metrics, "0.0.0.0:9108"]
    environment:
      WAVETAG_METRICS: 0.0.0.0:9108  # for the health check

  storage:
    <<: *wavetag
    command: [record, /tmp/data.rec, --gated, --input, "tcp://gate:5559", --rotate-mb, "20", --keep-mb, "100", --metrics, "0.0.0.0:9107"]
    tmpfs: [/tmp]
    healthcheck: {disable: true}

  monitor:
    <<: *wavetag
    command: [monitor, --input, "tcp://wavetag:5556", --metrics, "wavetag:9109", --listen, "0.0.0.0:8050", --state, /var/tmp/monitor.json]
    volumes: ["monitor:/var/tmp"]
    healthcheck: {disable: true}
    ports: ["127.0.0.1:8050:8050"]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    volumes: ["./config/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    volumes: ["./config/prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/provisioning/dashboards/wavetag.json
    volumes: ["./config/grafana:/etc/grafana/provisioning:ro"]
    ports: ["127.0.0.1:3000:3000"]

volumes:
  monitor: {}
  prometheus: {}
