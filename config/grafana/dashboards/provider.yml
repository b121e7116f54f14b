apiVersion: 1
providers:
  - {name: wavetag, type: file, options: {path: /etc/grafana/provisioning/dashboards}}
