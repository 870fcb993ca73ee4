apiVersion: 1
providers:
  - { name: turnstile, type: file, options: { path: /etc/grafana/dashboards } }
