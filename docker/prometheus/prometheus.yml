global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: turnstile
    static_configs:
      - targets: ["proxy-1:8432", "proxy-2:8432"]
