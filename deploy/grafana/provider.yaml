apiVersion: 1
providers:
  - {name: wardbeat, type: file, options: {path: /etc/grafana/dashboards}}
