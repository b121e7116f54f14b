global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: wavetag
    static_configs:
      - targets: ["wavetag:9109"]  # one for each instance
