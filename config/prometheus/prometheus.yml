global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: wavetag
    static_configs:
      - targets: ["wavetag:9109"]  # one for each instance
  - job_name: wavetag-gate  # leave it out if you run none
    static_configs:
      - targets: ["gate:9108"]
  - job_name: wavetag-recorder  # likewise
    static_configs:
      - targets: ["storage:9107"]
  # - job_name: wavetag-bridge  # where one runs
  #   static_configs: [{targets: ["127.0.0.1:9110"]}]
